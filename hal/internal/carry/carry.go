// Package carry is what the multiplexer needs of a host's backends, beyond hal.HAL,
// to move a session between them unnoticed by its peer.
package carry

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A Backend gives and takes the sequence numbers of authentication. Without them the
// peer would drop a moved session's packets as replays.
//
// The old place may send once more after its numbers were read. The peer then drops
// the first packet from the new place, having just had one with the same number.
type Backend interface {
	// Sequence returns a session's numbers, or zero for an unknown session.
	Sequence(wire.Discriminator) wire.Sequence
	// ProgramFrom is Program, but a session that is new here starts from the numbers that
	// from returns. It asks for them after all that may take long, since the old place
	// goes on sending meanwhile. Any goroutine may call from.
	ProgramFrom(s hal.Session, from func() wire.Sequence) error
}

// A Resumer has survivors whose peers were asked to wait, and have to be told that the
// wait is over. No other backend would know to do that.
type Resumer interface {
	// Resuming reports whether a session has to stay for that reason. It lasts seconds.
	Resuming(wire.Discriminator) bool
}

// A Holder keeps each session as it was last programmed, from a Program that succeeds to
// one that fails or to Remove. That spares the multiplexer a copy.
type Holder interface {
	Programmed(wire.Discriminator) (hal.Session, bool)
	// PathOf returns the Path of what Programmed would, for less.
	PathOf(wire.Discriminator) hal.Path
	// TryProgram is Program, but after an error the session can still be read, until the
	// caller removes it.
	TryProgram(hal.Session) error
}
