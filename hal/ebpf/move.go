package ebpf

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

var _ inhouse.Mover = (*backend)(nil)

// An arrival is a session that is moving here, with a way to read its sequence numbers.
type arrival struct {
	id       wire.Discriminator
	sequence func() wire.Sequence
}

// Sequence implements inhouse.Mover.
func (b *backend) Sequence(id wire.Discriminator) wire.Sequence {
	if s, _ := b.Programmed(id); s.Auth.Type == wire.NoAuth {
		return wire.Sequence{}
	}
	state, _ := b.readSession(id)
	if idOf(&state) != id { // its first command is still waiting
		b.pacer.drain()
		state, _ = b.readSession(id)
	}
	return wire.Sequence{
		Next: state.Sequence.NextSent, NextKnown: idOf(&state) == id,
		Received: state.Sequence.LastAccepted, ReceivedKnown: pace.Now() < pace.Instant(state.Sequence.KnownUntil),
	}
}

// Offer implements inhouse.Mover.
func (b *backend) Offer(s hal.Session, from func() wire.Sequence) error {
	if from != nil {
		b.arriving.Store(&arrival{id: s.ID(), sequence: from})
		defer b.arriving.Store(nil)
	}
	return b.Table.Offer(s)
}

// Resuming implements inhouse.Mover. The peers of the kernel's sessions never wait for an agent.
func (b *backend) Resuming(wire.Discriminator) bool { return false }

// firstSequence returns the numbers for a session to start from. The kernel ignores
// them unless the session is new. Even one without keys gets some, as it may get keys later.
func (b *backend) firstSequence(s hal.Session) bpfSequence {
	first := randomSequence()
	arriving := b.arriving.Load()
	if arriving == nil || arriving.id != s.ID() {
		return first
	}
	from := arriving.sequence()
	if from.NextKnown {
		first.NextSent = from.Next
	}
	if from.ReceivedKnown {
		first.LastAccepted = from.Received
		first.KnownUntil = uint64(pace.Now()) + uint64(wire.SequenceMemory(s.DetectionTime))
	}
	return first
}

func randomSequence() bpfSequence {
	var random [4]byte
	_, _ = rand.Read(random[:]) // never fails
	return bpfSequence{NextSent: binary.BigEndian.Uint32(random[:])}
}
