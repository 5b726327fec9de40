package mux

import (
	"fmt"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file says which session a call or an event is about.
//
// A discriminator cannot tell. The agent uses one again after Remove, and each card has its
// own: a controller that has not heard from a card may give away one that the card is using.
// So a session is named by its *session, which is never used again, and what a place says is
// traced to that once, in sessionOfLocked.
//
// The agent knows a session by an id that no other has at the time. That is its discriminator
// on the wire, unless a card's survivor has forced them apart.

// sessionOfLocked returns the session that an event of p is about, or nil if that has ended.
func (m *Mux) sessionOfLocked(p *place, event hal.Event) *session {
	s := m.sessions[event.ID]
	if p.card != nil {
		s = p.onCard[event.ID]
	}
	if s == nil || !event.Time.Before(s.bornAt) {
		return s
	}
	if event.Kind == hal.Received && p == s.home {
		// If the packet was this session's after all, a program has the next one come up.
		_ = p.program(s, s.programFor(p))
	}
	return nil
}

// OfferSurvivor takes a session that a card was found to hold, and returns it as the agent is to
// know it. A card's later survivors come as Found events.
func (m *Mux) OfferSurvivor(card Card, survivor hal.Session) hal.Session {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.cardPlaces[card] == nil {
		return survivor
	}
	return m.offerLocked(m.cardPlaces[card], survivor)
}

// offerLocked enters a card's survivor, which waits for the agent to program it. The agent has
// to end any session that has its id.
func (m *Mux) offerLocked(p *place, survivor hal.Session) hal.Session {
	s := &session{id: survivor.ID(), onWire: survivor.ID(), home: p}
	holder := m.sessions[s.id]
	switch {
	case p.onCard[s.onWire] != nil:
		s.id = p.onCard[s.onWire].id // of what we last knew there
	case m.offers[s.id] != nil, holder != nil && holder.hasHadPeer():
		s.id = m.spareIDLocked(p)
	}
	s.update(renumber(survivor, s.id))
	p.onCard[s.onWire] = s
	m.offers[s.id] = s
	return s.program
}

// spareIDLocked returns a number that has never been given out, and that neither the agent nor
// the card is using. They come from the top, far from those that the agent draws.
func (m *Mux) spareIDLocked(p *place) wire.Discriminator {
	for {
		m.lastSpareID--
		id := m.lastSpareID
		if m.sessions[id] == nil && m.offers[id] == nil && p.onCard[id] == nil {
			return id
		}
	}
}

// Rename gives a survivor that the agent has not programmed another id. It returns the
// survivor with that, or false if it is in use.
func (m *Mux) Rename(survivor hal.Session, id wire.Discriminator) (hal.Session, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.offers[survivor.ID()]
	if s == nil || m.sessions[id] != nil || m.offers[id] != nil {
		return hal.Session{}, false
	}
	delete(m.offers, s.id)
	s.id = id
	s.update(renumber(s.program, id))
	m.offers[id] = s
	return s.program, true
}

// sessionForLocked returns the session that a program is for: the one that has its id, or a
// survivor that it adopts, or a new one.
func (m *Mux) sessionForLocked(program hal.Session) *session {
	id := program.ID()
	if holder := m.sessions[id]; holder != nil {
		return holder
	}
	survivor := m.offers[id]
	if survivor == nil || !adopts(program, survivor.program) {
		m.sessions[id] = &session{id: id, onWire: id, bornAt: time.Now()}
		return m.sessions[id]
	}
	delete(m.offers, id)
	m.sessions[id] = survivor
	survivor.home.card.Adopt(survivor.onWire)
	return survivor
}

// adopts reports whether a program carries a survivor on. The agent can make another session
// with that id, even on the same path, before it has read the Found event. That starts from Down.
func adopts(program, survivor hal.Session) bool {
	startsAnew := program.Packet.State == wire.Down && survivor.Packet.State > wire.Down
	samePlace := program.Path.Peer == survivor.Path.Peer && program.Path.Link() == survivor.Path.Link()
	return samePlace && !startsAnew
}

// seatLocked gives a session a discriminator on a card, unless it is making way for a survivor.
func (m *Mux) seatLocked(s *session, p *place) {
	other := p.onCard[s.onWire]
	if other != nil && other.id == s.id {
		return
	}
	if other != nil {
		s.onWire = m.spareIDLocked(p)
	}
	p.onCard[s.onWire] = s
}

// renumber returns a session with another local discriminator.
func renumber(s hal.Session, id wire.Discriminator) hal.Session {
	if s.Expect.YourDiscriminator == s.ID() {
		s.Expect.YourDiscriminator = id
	}
	if s.Fallback.MyDiscriminator == s.ID() {
		s.Fallback.MyDiscriminator = id
	}
	s.Packet.MyDiscriminator = id
	return s
}

// forAgent returns an event of a place with the session's id in place of its discriminator.
func (s *session) forAgent(event hal.Event) hal.Event {
	onWire := event.ID
	if onWire == s.id {
		return event
	}
	event.ID = s.id
	if event.Packet.YourDiscriminator == onWire {
		event.Packet.YourDiscriminator = s.id
	}
	if event.Location != nil && event.Location.Fault != hal.Stale {
		event.Location = new(*event.Location)
		note := fmt.Sprintf("its discriminator on the wire is %d, which another session had here", onWire)
		event.Location.Note = strings.TrimSuffix(note+"; "+event.Location.Note, "; ")
	}
	return event
}
