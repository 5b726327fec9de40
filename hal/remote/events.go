package remote

import (
	"context"
	"errors"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
)

// This file is the way of a card's events to the multiplexer.

// receive takes in one event that came over l.
func (c *card) receive(l *link, in *cardapi.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link == l {
		c.receiveLocked(in, false)
	}
}

// receiveLocked takes in an event. Held says that it came with a session that the card holds.
func (c *card) receiveLocked(in *cardapi.Event, held bool) {
	event, valid := fromEvent(in)
	if !valid {
		return
	}
	if event.Kind == hal.Unmatched {
		event.Path.Interface = c.portLocked(event.Path.Interface)
		c.raiseLocked(event)
		return
	}
	s := c.sessionLocked(event.ID)
	switch {
	case held && event.Kind == hal.PathChanged:
		event.Time = time.Now() // it ends the session's time as stale
	case held && event.Time.Before(s.madeAt):
		event.Time = s.madeAt // over days the card's clock drifts from ours
	}
	s.digest.add(event, s.onCard.Epoch)
	if s.phase == running || s.phase == refused {
		c.passUpLocked(s, event)
	}
}

// passUpLocked raises an event of a wanted session.
func (c *card) passUpLocked(s *session, event hal.Event) {
	location := event.Location
	if location != nil {
		event.Location = c.locationForAgentLocked(*location)
	}
	raised := c.raiseLocked(event)
	if !raised || location == nil {
		return
	}
	s.location = *location
	if s.location.Fault == hal.Refused {
		c.advanceLocked(s, cardRefused)
	} else {
		c.advanceLocked(s, cardLocated)
	}
}

// raiseLocked queues an event for the agent, and reports whether there was room.
// If not, the link is made anew, and reconciling raises again what matters.
func (c *card) raiseLocked(event hal.Event) bool {
	queued := c.events.Put(event)
	if !queued && c.link != nil {
		c.link.fail(errBacklog)
	}
	return queued
}

func (c *card) NextEvents(ctx context.Context) []hal.Event {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.ctx.Done():
			return c.events.Take()
		case <-c.events.Ready():
		}
		events := c.events.Take()
		if len(events) > 0 {
			return events
		}
	}
}

func (c *card) reportLocationLocked(s *session, location hal.Location) {
	c.passUpLocked(s, hal.Event{Kind: hal.PathChanged, ID: s.id, Time: time.Now(), Location: &location})
}

// reportStaleLocked tells the agent why it cannot know a session's state. That of a session
// which was stopped is known, until another controller has the card.
func (c *card) reportStaleLocked(s *session) {
	if s.location.Fault == hal.Stopped && !errors.Is(c.absence, errStandby) {
		return
	}
	location := s.location
	location.Fault = hal.Stale
	c.reportLocationLocked(s, location)
}

// reportMissingLocked tells the agent to program a session that the card does not hold. It
// has failed, unless its peer was told AdminDown.
func (c *card) reportMissingLocked(s *session, moved bool) {
	if moved {
		c.reportLocationLocked(s, hal.Location{Fault: hal.Stopped})
	}
	if s.location.Fault == hal.Stopped {
		c.reportLocationLocked(s, hal.Location{Interface: s.program.Path.Interface})
		return
	}
	c.reportResetLocked(s)
}

func (c *card) reportResetLocked(s *session) {
	c.raiseLocked(hal.Event{Kind: hal.Reset, ID: s.id, Time: time.Now()})
}
