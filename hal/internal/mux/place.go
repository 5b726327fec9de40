package mux

import (
	"context"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A Backend is what the multiplexer needs of every place. Its methods are those
// of hal.HAL.
type Backend interface {
	Capabilities() hal.Capabilities
	Program(hal.Session) error
	Send(wire.Packet) error
	Remove(wire.Discriminator) error
	Counters([]wire.Discriminator) map[wire.Discriminator]hal.Counters
	Usage() []hal.Usage
}

// A Card is a Backend on another box. Only Counters and Usage may wait for it.
// Whoever adds a card also closes it.
//
// From a Found event on, its discriminator is the survivor's, and the card ignores calls for
// it until Adopt. If the survivor goes before that, a Reset event says so.
type Card interface {
	Backend
	// Adopt has the card take calls for a survivor, and raise its location and latched failure.
	Adopt(wire.Discriminator)
	// LastCounters returns what Counters last gave for a session.
	LastCounters(wire.Discriminator) hal.Counters
	// NextEvents waits for events. It returns none once ctx has ended, or the
	// card is closed and has no more.
	NextEvents(ctx context.Context) []hal.Event
}

// A place is a Backend that is spoken to about sessions, and not about discriminators.
type place struct {
	Backend
	mover inhouse.Mover // nil unless it is one

	card Card // nil on the host
	// onCard has a card's sessions and survivors, by their discriminators on the wire.
	onCard map[wire.Discriminator]*session
}

func newHostPlace(backend hal.HAL) *place {
	mover, _ := backend.(inhouse.Mover)
	return &place{Backend: backend, mover: mover}
}

// wireID returns the discriminator by which the place knows a session. The result is not ok for
// one that has lost its discriminator to a survivor.
func (p *place) wireID(s *session) (id wire.Discriminator, ok bool) {
	if p.card == nil {
		return s.id, true
	}
	return s.onWire, p.onCard[s.onWire] == s
}

// program programs a session, which may be moving here from its home.
func (p *place) program(s *session, program hal.Session) error {
	id, ok := p.wireID(s)
	switch {
	case !ok:
		return nil
	case p.mover == nil:
		return p.Program(renumber(program, id))
	case s.home == nil || s.home == p || s.home.mover == nil || program.Auth.Type == wire.NoAuth:
		return p.mover.Offer(program, nil)
	}
	from := s.home.mover
	return p.mover.Offer(program, func() wire.Sequence { return from.Sequence(id) })
}

func (p *place) send(s *session, packet wire.Packet) error {
	id, ok := p.wireID(s)
	if !ok {
		return nil
	}
	packet.MyDiscriminator = id
	return p.Send(packet)
}

func (p *place) remove(s *session) error {
	id, ok := p.wireID(s)
	if !ok {
		return nil
	}
	delete(p.onCard, id)
	return p.Remove(id)
}

// lastCounters returns a session's counters without waiting for a card.
func (p *place) lastCounters(s *session) hal.Counters {
	id, ok := p.wireID(s)
	if !ok {
		return hal.Counters{}
	}
	if p.card != nil {
		return p.card.LastCounters(id)
	}
	return p.Counters([]wire.Discriminator{id})[id]
}

func (p *place) resuming(s *session) bool { return p.mover != nil && p.mover.Resuming(s.id) }
