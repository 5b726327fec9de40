package mux

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/carry"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// belongings are what only a session's home knows, and what goes with it when it moves.
type belongings struct {
	counters hal.Counters
	sequence wire.Sequence
}

func (s *session) belongings() belongings {
	b := belongings{counters: s.home.lastCounters(s.id)}
	if home, ok := s.home.Backend.(carry.Backend); ok && s.recall().Auth.Type != wire.NoAuth {
		b.sequence = home.Sequence(s.id)
	}
	return b
}

// programFrom programs a session that moves here. A card starts its numbers afresh.
func (p *place) programFrom(program hal.Session, from wire.Sequence) error {
	if backend, ok := p.Backend.(carry.Backend); ok && from != (wire.Sequence{}) {
		return backend.ProgramFrom(program, from)
	}
	return p.Program(program)
}

func (p *place) resuming(id wire.Discriminator) bool {
	backend, ok := p.Backend.(carry.Resumer)
	return ok && backend.Resuming(id)
}
