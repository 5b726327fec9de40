// Package numbers hands out discriminators and source ports. Its types belong to one goroutine,
// and their zero values are ready.
package numbers

import (
	"crypto/rand"
	"encoding/binary"
	"math"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// maxResting is how many freed discriminators are kept out of use.
	maxResting = 4096
	// blindDraws is how many discriminators are tried at random before the free ones are listed.
	blindDraws = 32
)

// Discriminators draws dynamic discriminators. One that was freed rests for as
// long as others can be had, so that an old peer's packets find no new session.
type Discriminators struct {
	configured config.Range
	// present is the configured range, as far as that has grown.
	present config.Range
	// spare has the free discriminators of a range that is nearly full, once listed is set.
	spare  []wire.Discriminator
	listed bool

	resting   []wire.Discriminator // oldest first
	isResting map[wire.Discriminator]bool
}

// Draw returns one of r that is not in use, or false if there is none.
func (d *Discriminators) Draw(r config.Range, inUse func(wire.Discriminator) bool) (wire.Discriminator, bool) {
	if r != d.configured {
		d.configured = r
		d.setRange(r)
	}
	for {
		id, drawn := d.drawFree(inUse)
		if drawn {
			return id, true
		}
		switch {
		case len(d.resting) > 0:
			d.wake()
		case r.Grows && d.present.Max < math.MaxUint32:
			d.setRange(d.present.Doubled())
		default:
			return 0, false
		}
	}
}

func (d *Discriminators) setRange(r config.Range) {
	d.present = r
	d.spare = nil
	d.listed = false
}

// drawFree picks at random among those that are neither in use nor resting.
func (d *Discriminators) drawFree(inUse func(wire.Discriminator) bool) (wire.Discriminator, bool) {
	isFree := func(id wire.Discriminator) bool { return !inUse(id) && !d.isResting[id] }
	// No larger range can be nearly full.
	mayList := d.present.Size() <= 4*config.MaxSessions
	for tries := 0; !d.listed; tries++ {
		if id := d.present.Min + wire.Discriminator(randomBelow(d.present.Size())); isFree(id) {
			return id, true
		}
		if tries >= blindDraws && mayList {
			d.listSpare(isFree)
		}
	}
	for len(d.spare) > 0 {
		i := randomBelow(uint64(len(d.spare)))
		id := d.spare[i]
		last := len(d.spare) - 1
		d.spare[i] = d.spare[last]
		d.spare = d.spare[:last]
		if isFree(id) { // a survivor may have taken it since
			return id, true
		}
	}
	return 0, false
}

func (d *Discriminators) listSpare(isFree func(wire.Discriminator) bool) {
	d.listed = true
	for i := range d.present.Size() {
		if id := d.present.Min + wire.Discriminator(i); isFree(id) {
			d.spare = append(d.spare, id)
		}
	}
}

// randomBelow cannot be predicted, which is what keeps a blind attacker from guessing.
func randomBelow(n uint64) uint64 {
	var random [8]byte
	_, _ = rand.Read(random[:]) // never fails
	return binary.NativeEndian.Uint64(random[:]) % n
}

// Free lets a discriminator rest.
func (d *Discriminators) Free(id wire.Discriminator) {
	if d.isResting == nil {
		d.isResting = map[wire.Discriminator]bool{}
	}
	d.resting = append(d.resting, id)
	d.isResting[id] = true
	if len(d.resting) > maxResting {
		d.wake()
	}
}

// wake ends the rest of the discriminator that has had the longest.
func (d *Discriminators) wake() {
	id := d.resting[0]
	d.resting = d.resting[1:]
	delete(d.isResting, id)
	if d.listed && id >= d.present.Min && id <= d.present.Max {
		d.spare = append(d.spare, id)
	}
}
