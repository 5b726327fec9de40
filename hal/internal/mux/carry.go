package mux

import (
	"cmp"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/carry"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// belongings are what only a session's home knows, and what goes with it when it moves.
type belongings struct {
	counters hal.Counters
	sequence func() wire.Sequence // nil if it has no numbers
}

func (s *session) belongings() belongings {
	b := belongings{counters: s.home.lastCounters(s.id)}
	if home, ok := s.home.Backend.(carry.Backend); ok && s.recall().Auth.Type != wire.NoAuth {
		b.sequence = followSequence(home, s.id)
	}
	return b
}

// followSequence returns a function that reads a session's numbers, or nil if it has none.
// Once home has forgotten the session, that returns those that it had at first.
func followSequence(home carry.Backend, id wire.Discriminator) func() wire.Sequence {
	first := home.Sequence(id)
	if first == (wire.Sequence{}) {
		return nil
	}
	return func() wire.Sequence { return cmp.Or(home.Sequence(id), first) }
}

// programFrom programs a session that moves here. A card starts its numbers afresh.
func (p *place) programFrom(program hal.Session, from func() wire.Sequence) error {
	if backend, ok := p.Backend.(carry.Backend); ok && from != nil {
		return backend.ProgramFrom(program, from)
	}
	return p.Program(program)
}

func (p *place) resuming(id wire.Discriminator) bool {
	backend, ok := p.Backend.(carry.Resumer)
	return ok && backend.Resuming(id)
}
