package software

import (
	"sync/atomic"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

var _ inhouse.Mover = (*backend)(nil)

// A sharedSequence is a wire.Sequence that the loop writes and any goroutine reads.
type sharedSequence struct{ next, received sharedNumber }

// A sharedNumber holds a number, and in the bit above it whether that is known.
type sharedNumber struct{ atomic.Uint64 }

func (n *sharedNumber) set(number uint32, known bool) {
	word := uint64(number)
	if known {
		word |= 1 << 32
	}
	n.Store(word)
}

func (n *sharedNumber) get() (number uint32, known bool) {
	word := n.Load()
	return uint32(word), word>>32 != 0
}

// shareSequence lets other goroutines see the session's present numbers.
func (s *session) shareSequence() {
	now := s.authenticator.Sequence()
	s.sequence.next.set(now.Next, now.NextKnown)
	s.sequence.received.set(now.Received, now.ReceivedKnown)
}

// continueSequence is for the loop, or for a session that the loop does not have yet.
func (s *session) continueSequence(from wire.Sequence) {
	s.authenticator.Continue(from)
	s.shareSequence()
}

// startListening gives a session that has only been sending the peer's number from where it was heard.
func (s *session) startListening(heard wire.Sequence, resyncAt pace.Instant) {
	if s.DetectionTime != 0 {
		return
	}
	own := s.authenticator.Sequence()
	own.Received = heard.Received
	own.ReceivedKnown = heard.ReceivedKnown
	s.continueSequence(own)
	s.resyncAt = resyncAt
}

// Sequence implements inhouse.Mover.
func (b *backend) Sequence(id wire.Discriminator) (sequence wire.Sequence) {
	if s := b.find(id); s != nil {
		sequence.Next, sequence.NextKnown = s.sequence.next.get()
		sequence.Received, sequence.ReceivedKnown = s.sequence.received.get()
	}
	return sequence
}

// Offer implements inhouse.Mover.
func (b *backend) Offer(program hal.Session, from func() wire.Sequence) error {
	id := program.ID()
	resyncAt := pace.Now() + pace.Instant(wire.SequenceMemory(program.DetectionTime))
	switch s := b.find(id); {
	case from == nil:
	case s == nil:
		s = &session{resyncAt: resyncAt}
		s.continueSequence(from())
		b.add(id, s)
	default:
		heard := from()
		b.loop.do(command{call: func() { s.startListening(heard, resyncAt) }})
	}
	err := b.Table.Offer(program)
	if err == nil {
		b.wake(id)
		return nil
	}
	_, held := b.Programmed(id)
	if !held {
		b.forget(id)
	}
	return err
}

// Resuming implements inhouse.Mover.
func (b *backend) Resuming(id wire.Discriminator) bool {
	s := b.find(id)
	return s != nil && s.resuming.Load()
}
