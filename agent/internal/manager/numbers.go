package manager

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

// discriminators draws dynamic discriminators. One that was freed rests for as
// long as others can be had, so that an old peer's packets find no new session.
type discriminators struct {
	configured config.Range
	// present is the configured range, as far as that has grown.
	present config.Range
	// spare has the free discriminators of a range that is nearly full, once listed is set.
	spare  []wire.Discriminator
	listed bool

	resting   []wire.Discriminator // oldest first
	isResting map[wire.Discriminator]bool
	// exhausted spares the search for goodbyes to cut short, while nothing has changed
	// since it last failed.
	exhausted bool
}

// mayHaveRoom says that a search could succeed again.
func (d *discriminators) mayHaveRoom() { d.exhausted = false }

func (d *discriminators) draw(r config.Range, inUse map[wire.Discriminator]*entry) (wire.Discriminator, bool) {
	if len(inUse) >= config.MaxSessions {
		return 0, false
	}
	if r != d.configured {
		d.configured = r
		d.setRange(r)
	}
	for {
		if id, ok := d.drawFree(inUse); ok {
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

func (d *discriminators) setRange(r config.Range) {
	d.present = r
	d.spare = nil
	d.listed = false
}

// drawFree picks at random among those that are neither in use nor resting.
func (d *discriminators) drawFree(inUse map[wire.Discriminator]*entry) (wire.Discriminator, bool) {
	isFree := func(id wire.Discriminator) bool { return inUse[id] == nil && !d.isResting[id] }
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

func (d *discriminators) listSpare(isFree func(wire.Discriminator) bool) {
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

func (d *discriminators) free(id wire.Discriminator) {
	if d.isResting == nil {
		d.isResting = map[wire.Discriminator]bool{}
	}
	d.mayHaveRoom()
	d.resting = append(d.resting, id)
	d.isResting[id] = true
	if len(d.resting) > maxResting {
		d.wake()
	}
}

// wake ends the rest of the discriminator that has had the longest.
func (d *discriminators) wake() {
	id := d.resting[0]
	d.resting = d.resting[1:]
	delete(d.isResting, id)
	if d.listed && id >= d.present.Min && id <= d.present.Max {
		d.spare = append(d.spare, id)
	}
}

// Source ports are from this range (RFC 5881 §4).
const (
	firstPort = 49152
	portCount = 16384
)

// ports hands out source ports, and shares them evenly only once all are taken.
type ports struct {
	users       [portCount]uint16
	total, next int
}

func (p *ports) draw() uint16 {
	for int(p.users[p.next]) > p.total/portCount {
		p.next = (p.next + 1) % portCount
	}
	port := uint16(firstPort + p.next)
	p.next = (p.next + 1) % portCount
	return port
}

func (p *ports) count(port uint16, delta int) {
	p.users[port%portCount] += uint16(delta)
	p.total += delta
}
