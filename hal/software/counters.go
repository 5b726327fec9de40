package software

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

type counters struct {
	sent, received, dropped             atomic.Uint64
	lastSent, lastReceived, lastDropped atomic.Int64
	longestSilence                      atomic.Int64
	lastDiscard                         atomic.Uint32
	unsent                              atomic.Uintptr             // the errno of the last send
	lost                                atomic.Pointer[loss.Tally] // nil while there is none
	peerKeyID                           sharedNumber
}

func (c *counters) loss() loss.Tally {
	if tally := c.lost.Load(); tally != nil {
		return *tally
	}
	return loss.Tally{}
}

func (c *counters) noteLost(packets uint32, now pace.Instant) {
	if packets == 0 {
		return
	}
	tally := c.loss()
	tally.Add(packets, now)
	c.lost.Store(&tally)
}

// NoteSent implements sockets.Tally.
func (c *counters) NoteSent(now pace.Instant) {
	c.sent.Add(1)
	c.lastSent.Store(int64(now))
	if c.unsent.Load() != 0 {
		c.unsent.Store(0)
	}
}

// NoteUnsent implements sockets.Tally.
func (c *counters) NoteUnsent(errno unix.Errno) { c.unsent.Store(uintptr(errno)) }

func (c *counters) read(clock pace.Converter, now pace.Instant) hal.Counters {
	keyID, hasKeyID := c.peerKeyID.get()
	return hal.Counters{
		Sent: c.sent.Load(), Received: c.received.Load(), Dropped: c.dropped.Load(),
		LastSent:       clock.Time(pace.Instant(c.lastSent.Load())),
		LastReceived:   clock.Time(pace.Instant(c.lastReceived.Load())),
		LastDropped:    clock.Time(pace.Instant(c.lastDropped.Load())),
		LastDiscard:    wire.Discard(c.lastDiscard.Load()),
		LongestSilence: time.Duration(c.longestSilence.Load()),
		Unsent:         describeUnsent(unix.Errno(c.unsent.Load())),
		Loss:           c.loss().At(now),
		PeerKeyID:      uint8(keyID),
		HasPeerKeyID:   hasKeyID,
	}
}

func (c *counters) save() savedCounters {
	return savedCounters{
		Sent: c.sent.Load(), Received: c.received.Load(), Dropped: c.dropped.Load(),
		LastSent: c.lastSent.Load(), LastReceived: c.lastReceived.Load(), LastDropped: c.lastDropped.Load(),
		LongestSilence: c.longestSilence.Load(), LastDiscard: c.lastDiscard.Load(), Loss: c.loss(),
	}
}

func (c *counters) restore(saved savedCounters) {
	c.sent.Store(saved.Sent)
	c.received.Store(saved.Received)
	c.dropped.Store(saved.Dropped)
	c.lastSent.Store(saved.LastSent)
	c.lastReceived.Store(saved.LastReceived)
	c.lastDropped.Store(saved.LastDropped)
	c.longestSilence.Store(saved.LongestSilence)
	c.lastDiscard.Store(saved.LastDiscard)
	if saved.Loss.Packets > 0 {
		c.lost.Store(new(saved.Loss))
	}
}

// describeUnsent says why the kernel did not take a packet.
func describeUnsent(errno unix.Errno) string {
	switch errno {
	case 0:
		return ""
	case unix.EPERM:
		return "the firewall or an IPsec policy blocks them"
	case unix.EMSGSIZE:
		return "they exceed the MTU, with their padding and any IPsec headers"
	default:
		return errno.Error()
	}
}
