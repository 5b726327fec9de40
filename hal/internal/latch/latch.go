// Package latch is the Go side of a latched failure, which hal.Session describes. The
// kernel's side is ../../ebpf/bpf/failure.h.
package latch

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// IsFailure reports whether an event tells of a failure that an agent at epoch has not acted on.
func IsFailure(event hal.Event, epoch uint32) bool {
	hasEpoch := event.Kind == hal.Received || event.Kind == hal.Expired || event.Kind == hal.Abandoned
	return hasEpoch && hal.EpochAfter(event.Epoch, epoch)
}

// Packet returns what a session repeats while a failure is latched.
func Packet(s *hal.Session, failure hal.Event) wire.Packet {
	p := s.Fallback
	p.MyDiscriminator = s.ID()
	if failure.Kind == hal.Received {
		p.Diagnostic = wire.NeighborSignaledDown
		p.YourDiscriminator = failure.Packet.MyDiscriminator
	}
	return p
}
