package mux

import (
	"cmp"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A report is an event of a place. Without a place, it says that the note of the
// event's session has changed.
type report struct {
	from  *place
	event hal.Event
}

func (m *Mux) submit(r report) {
	select {
	case m.inbox <- r:
	case <-m.ctx.Done():
	}
}

func (m *Mux) readHost(p *place, events <-chan hal.Event) {
	for {
		select {
		case <-m.ctx.Done():
			return
		case event := <-events:
			switch {
			case needsStandIn(event):
				m.readAhead(p, event, events)
			case m.isWanted(event):
				m.submit(report{p, event})
			}
		}
	}
}

func (m *Mux) isWanted(event hal.Event) bool {
	accepts := m.host.AcceptsUnmatched
	return event.Kind != hal.Unmatched || accepts == nil || accepts(*event.Path)
}

func (m *Mux) readCard(p *place) {
	for {
		events := p.card.NextEvents(m.ctx)
		if len(events) == 0 {
			return
		}
		for _, event := range events {
			m.submit(report{p, event})
		}
	}
}

// dispatch passes up the events that the agent needs, until the end.
func (m *Mux) dispatch() {
	for {
		var r report
		select {
		case <-m.ctx.Done():
			return
		case r = <-m.inbox:
		}
		m.mu.Lock()
		event, needed := m.handleLocked(r)
		if needed {
			m.outlet.loadLocked(event)
		}
		m.mu.Unlock()
		if needed {
			m.outlet.pass(m.ctx, event)
		}
	}
}

// handleLocked takes in one report, and returns the event to pass up, if there is one.
func (m *Mux) handleLocked(r report) (event hal.Event, needed bool) {
	event = r.event
	switch {
	case r.from == nil:
		return m.repeatLocationLocked(event.ID)
	case event.Kind == hal.Found && r.from.card != nil:
		event.Survivor = new(m.offerLocked(r.from, *event.Survivor))
		event.ID = event.Survivor.ID()
		return event, true
	case event.Kind == hal.Found, event.Kind == hal.Unmatched:
		return event, true
	}
	s := m.sessionOfLocked(r.from, event)
	if s == nil {
		return event, false
	}
	event = s.forAgent(event)
	survivor := m.offers[s.id]
	if s == survivor && event.Kind == hal.Reset {
		delete(m.offers, s.id)
		delete(s.home.onCard, s.onWire)
		return event, true // for a session that was making way, and has to be programmed again
	}
	if survivor != nil {
		return event, false // the id is between two sessions
	}
	return m.handleLiveLocked(s, r.from, event)
}

// handleLiveLocked takes in an event of a session that the agent has.
func (m *Mux) handleLiveLocked(s *session, from *place, event hal.Event) (_ hal.Event, needed bool) {
	switch {
	case s.standIn != nil && from == s.standIn.place && event.Kind == hal.PathChanged:
		s.standIn.location = event.Location
		return event, false
	case from != s.home:
		return event, s.hasLeft(from) && m.handleLateLocked(s, event)
	case event.Kind == hal.PathChanged:
		return m.handleLocationLocked(s, event)
	case s.isNewFailure(event):
		s.failure = new(event)
	}
	if event.Kind == hal.Received {
		s.heardAt = event.Time
	}
	return event, true
}

// handleLateLocked takes in an event of a session's former place, and reports
// whether the agent still needs it.
func (m *Mux) handleLateLocked(s *session, event hal.Event) bool {
	if event.Time.After(s.past.movedAt) {
		return false // the place was slow to let go, and no longer speaks for the session
	}
	if !s.isNewFailure(event) {
		// A packet is news unless a later one has overtaken it.
		return event.Kind == hal.Received && !event.Time.Before(s.heardAt)
	}
	s.failure = new(event)
	s.failureMoved = true
	// After an error here, the agent's answer to the event places the session again.
	program := s.programFor(s.home)
	err := s.home.program(s, program)
	if err == nil && program.Interval != 0 {
		_ = s.home.send(s, program.Packet)
	}
	return true
}

// handleLocationLocked takes in a session's new location, which may change its
// best place. If it moves, the agent hears only from the new place.
func (m *Mux) handleLocationLocked(s *session, event hal.Event) (hal.Event, bool) {
	if event.Location.Fault == hal.Refused && m.hasFallback(s.home) {
		err := m.placeLocked(s, m.candidatesLocked(s))
		if err != nil {
			event.Location = new(*event.Location)
			event.Location.Detail = err.Error()
		}
		return event, err != nil
	}
	home := s.home
	s.location = event.Location
	m.moveUpLocked(s)
	if s.home != home {
		return event, false
	}
	if note := cmp.Or(s.note, m.host.Note); note != "" && home.card == nil {
		s.location = new(*event.Location) // the backend may still have the old one
		s.location.Note = note
		event.Location = s.location
	}
	return event, true
}

// repeatLocationLocked returns a session's last location, with its present note.
func (m *Mux) repeatLocationLocked(id wire.Discriminator) (hal.Event, bool) {
	s := m.secondBest[id]
	if s == nil || s.location == nil {
		return hal.Event{}, false
	}
	location := *s.location // the agent has the old one
	location.Note = s.note
	s.location = &location
	return hal.Event{Kind: hal.PathChanged, ID: id, Time: time.Now(), Location: &location}, true
}
