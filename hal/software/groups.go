package software

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

// A group's packets may all go to one peer, which has to take them in a burst. One that
// agrees to intervals under 20 ms is built for more.
const (
	maxSlowGroup = 16
	maxFastGroup = batch
	fastWindow   = 15 * time.Millisecond // is when that of 20 ms opens
)

// fewSessions is how many make three fast groups. Those wake less often than the ticks come.
const fewSessions = 3 * maxFastGroup

// sendGroups has a light load share wake-ups, which are most of its cost. Ticks alone
// would leave it with up to 455 a second.
//
// A session joins a time that another has just drawn, if that is in its own window. So
// sessions gather into groups, and a group draws each gap at random, as a lone session does.
type sendGroups struct {
	recent [8]sendGroup
	oldest int
}

type sendGroup struct {
	at       pace.Instant
	sessions int
}

// next returns when to send after a packet at last, for one of so many sessions.
func (g *sendGroups) next(w pace.Window, last pace.Instant, random uint32, sessions int) pace.Instant {
	opens := last + pace.Instant(w.Earliest)
	closes := opens + pace.Instant(w.Width)
	fast := w.Earliest < fastWindow
	limit := maxSlowGroup
	if fast {
		limit = maxFastGroup
	}
	for i := range g.recent {
		group := &g.recent[i]
		if group.sessions < limit && group.at >= opens && group.at <= closes {
			group.sessions++
			return group.at
		}
	}
	at := w.Next(last, random)
	if fast && sessions <= fewSessions {
		// Such a window may hold just one tick, and groups on different ticks would never meet.
		at = opens + pace.Instant(random)*pace.Instant(w.Width)>>32
	}
	g.recent[g.oldest] = sendGroup{at: at, sessions: 1}
	g.oldest = (g.oldest + 1) % len(g.recent)
	return at
}
