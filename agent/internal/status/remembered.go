package status

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Remembered is what a new session has to know of the last one on its path, where it
// cannot adopt that one and read its memo.
//
// A peer that has stopped its BFD says so once. Without this, the next session would
// take its silence for a failure.
type Remembered struct {
	Path hal.Path
	Lasting
	// PeerShutDown is the peer's discriminator if AdminDown is the last that it said.
	PeerShutDown wire.Discriminator
}

// ForSuccessor returns what a session that takes the place of s has to know.
func (s *Status) ForSuccessor() Remembered {
	r := Remembered{Path: s.Path, Lasting: s.Record.Lasting}
	if s.Remote.State == wire.AdminDown {
		r.PeerShutDown = s.Remote.MyDiscriminator
	}
	return r
}

// ForNextAgent returns what the next agent has to know of a session, or zero if it would
// come to the same verdict by itself. The status may be nil.
func (s *Status) ForNextAgent() Remembered {
	if s == nil || s.Verdict != ShutDown && !s.HeldDown {
		return Remembered{}
	}
	r := s.ForSuccessor()
	if s.State == wire.Up {
		r.ProvenFor = 0 // which grows with every event, and would start again anyway
	}
	return r
}

// Recall gives a new session what is remembered of its path.
func (s *Status) Recall(r Remembered) {
	s.Record.Lasting = r.Lasting
	if r.PeerShutDown != 0 && !s.Opaque {
		s.Remote = wire.Packet{
			State:           wire.AdminDown,
			Diagnostic:      wire.AdministrativelyDown,
			MyDiscriminator: r.PeerShutDown,
		}
	}
}
