package software

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
)

const (
	// A convoy's packets may all go to one peer, which has to take them in a burst. One that
	// agrees to fast sessions is built for more.
	maxSlowConvoy = 16
	maxFastConvoy = sockets.Batch
	// A session is fast if its shortest gap is below this, as with an interval under 20 ms.
	fastGap = 15 * time.Millisecond

	// fewSessions is how many make three fast convoys. Those wake less often than the ticks come.
	fewSessions = 3 * maxFastConvoy
)

// A convoy is sessions that have chosen the same time for their next packet.
type convoy struct {
	at       pace.Instant
	sessions int
}

// convoys has a light load share wake-ups, which are most of its cost. Ticks alone would
// leave it with up to 455 a second.
//
// A session joins a time that another has just drawn, if that is in its own window. So
// sessions gather, and a convoy draws each gap at random, as a lone session does.
type convoys struct {
	recent [8]convoy
	oldest int
}

// next returns when to send after a packet at last, for one of so many sessions.
func (cs *convoys) next(w pace.Window, last pace.Instant, random uint32, sessions int) pace.Instant {
	opens := last + pace.Instant(w.Earliest)
	closes := opens + pace.Instant(w.Width)
	fast := w.Earliest < fastGap
	limit := maxSlowConvoy
	if fast {
		limit = maxFastConvoy
	}
	for i := range cs.recent {
		c := &cs.recent[i]
		if c.sessions < limit && c.at >= opens && c.at <= closes {
			c.sessions++
			return c.at
		}
	}
	at := w.Next(last, random)
	if fast && sessions <= fewSessions {
		// Such a window may hold just one tick, and convoys on different ticks would never meet.
		at = opens + pace.Instant(random)*pace.Instant(w.Width)>>32
	}
	cs.recent[cs.oldest] = convoy{at: at, sessions: 1}
	cs.oldest = (cs.oldest + 1) % len(cs.recent)
	return at
}
