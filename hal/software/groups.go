package software

import "github.com/bfd-agent/bfd-agent/hal/internal/pace"

// maxGroup bounds the burst that grouping adds to what a peer has to take.
const maxGroup = 16

// sendGroups has slow sessions share wake-ups, which are most of their cost. Ticks do that
// only for thousands of packets a second.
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

// next returns when to send after a packet at last.
func (g *sendGroups) next(w pace.Window, last pace.Instant, random uint32) pace.Instant {
	opens := last + pace.Instant(w.Earliest)
	closes := opens + pace.Instant(w.Width)
	for i := range g.recent {
		group := &g.recent[i]
		if group.sessions < maxGroup && group.at >= opens && group.at <= closes {
			group.sessions++
			return group.at
		}
	}
	at := w.Next(last, random)
	g.recent[g.oldest] = sendGroup{at: at, sessions: 1}
	g.oldest = (g.oldest + 1) % len(g.recent)
	return at
}
