package software

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

type counters struct {
	sent, received, dropped             atomic.Uint64
	lastSent, lastReceived, lastDropped atomic.Int64
	longestSilence                      atomic.Int64
	lastDiscard                         atomic.Uint32
	unsent                              atomic.Uintptr // the errno of the last send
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

func (c *counters) read(clock pace.Converter) hal.Counters {
	return hal.Counters{
		Sent: c.sent.Load(), Received: c.received.Load(), Dropped: c.dropped.Load(),
		LastSent:       clock.Time(pace.Instant(c.lastSent.Load())),
		LastReceived:   clock.Time(pace.Instant(c.lastReceived.Load())),
		LastDropped:    clock.Time(pace.Instant(c.lastDropped.Load())),
		LastDiscard:    wire.Discard(c.lastDiscard.Load()),
		LongestSilence: time.Duration(c.longestSilence.Load()),
		Unsent:         describeUnsent(unix.Errno(c.unsent.Load())),
	}
}

func (c *counters) save() savedCounters {
	return savedCounters{
		Sent: c.sent.Load(), Received: c.received.Load(), Dropped: c.dropped.Load(),
		LastSent: c.lastSent.Load(), LastReceived: c.lastReceived.Load(), LastDropped: c.lastDropped.Load(),
		LongestSilence: c.longestSilence.Load(), LastDiscard: c.lastDiscard.Load(),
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
