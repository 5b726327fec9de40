package mux

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An IPsec policy can silence thousands of the kernel's sessions at once, and to move them one by one
// takes longer than their peers wait. So first the last resort is told to send for each of them. It
// does not listen: the session's home still does that, until its turn to move has come.

const (
	// standInLull is how long after the last such refusal the moves begin.
	standInLull = 5 * time.Millisecond
	// maxHeldEvents bounds the events that wait for that.
	maxHeldEvents = 1 << 18
)

// A standIn sends for a session that its home cannot send for.
type standIn struct {
	*place
	location *hal.Location // as it has reported, or nil
}

func needsStandIn(event hal.Event) bool {
	return event.Kind == hal.PathChanged && event.Location.Fault == hal.Refused && event.Location.Stack != ""
}

// readAhead passes on first and the events behind it, until none waits. It goes on reading meanwhile,
// and gives each session that needs one its stand-in at once.
func (m *Mux) readAhead(p *place, first hal.Event, events <-chan hal.Event) {
	var held []hal.Event
	lull := time.NewTimer(standInLull)
	defer lull.Stop()
	var inbox chan<- report // nil until the lull
	take := func(event hal.Event) {
		if needsStandIn(event) {
			m.startStandIn(p, event.ID)
			inbox = nil
			lull.Reset(standInLull)
		}
		if m.isWanted(event) {
			held = append(held, event)
		}
	}
	take(first)
	for len(held) > 0 {
		more := events
		if len(held) >= maxHeldEvents {
			more = nil
		}
		select {
		case <-m.ctx.Done():
			return
		case event := <-more:
			take(event)
		case <-lull.C:
			inbox = m.inbox
		case inbox <- report{p, held[0]}:
			held = held[1:]
		}
	}
}

func (m *Mux) startStandIn(home *place, id wire.Discriminator) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.sessions[id]
	if s == nil || s.home != home || !m.hasFallback(home) {
		return
	}
	if s.standIn != nil || s.latched() || s.program.Packet.State != wire.Up {
		return
	}
	program := s.program
	program.Path = s.foundPath()
	program.DetectionTime = 0
	s.standIn = &standIn{place: m.hostPlaces[len(m.hostPlaces)-1]}
	_ = s.standIn.program(s, program) // the move will meet the same error
}

// endStandIn follows a session's placement. A stand-in that has become its home has nothing more to
// report, so its location is left for the next review to pass up.
func (s *session) endStandIn(placed bool) {
	switch {
	case s.standIn == nil:
	case placed && s.home == s.standIn.place:
		s.location = s.standIn.location
	default:
		_ = s.standIn.remove(s) // which a backend on the host cannot refuse
	}
	s.standIn = nil
}
