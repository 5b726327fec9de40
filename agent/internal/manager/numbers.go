package manager

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// maxResting is how many freed discriminators are kept out of use.
const maxResting = 4096

// discriminators draws dynamic discriminators. One that was freed rests for as
// long as others can be had, so that an old peer's packets find no new session.
type discriminators struct {
	resting   []wire.Discriminator // oldest first
	isResting map[wire.Discriminator]bool
	// exhausted spares the search while nothing has changed since it last failed.
	exhausted bool
}

// mayHaveRoom says that a search could succeed again.
func (d *discriminators) mayHaveRoom() { d.exhausted = false }

func (d *discriminators) draw(r config.Range, inUse map[wire.Discriminator]*entry) (wire.Discriminator, bool) {
	if d.exhausted || len(inUse) >= config.MaxSessions {
		d.exhausted = true
		return 0, false
	}
	var random [8]byte
	_, _ = rand.Read(random[:]) // never fails
	start := binary.NativeEndian.Uint64(random[:]) % r.Size()
	for i := range r.Size() {
		id := r.Min + wire.Discriminator((start+i)%r.Size())
		if inUse[id] == nil && !d.isResting[id] {
			return id, true
		}
	}
	for len(d.resting) > 0 {
		id := d.wake()
		if id >= r.Min && id <= r.Max && inUse[id] == nil {
			return id, true
		}
	}
	d.exhausted = true
	return 0, false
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

func (d *discriminators) wake() wire.Discriminator {
	id := d.resting[0]
	d.resting = d.resting[1:]
	delete(d.isResting, id)
	return id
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
