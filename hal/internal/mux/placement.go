package mux

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// A review offers second-best sessions to the better backends again. There is
	// one when room is freed, but no sooner than reviewRest after the last, and
	// one every reviewInterval for the refusals whose end nothing announces.
	reviewRest     = time.Second
	reviewInterval = 30 * time.Second
)

func isRefusal(err error) bool {
	return errors.Is(err, hal.ErrUnsupported) || errors.Is(err, hal.ErrFull)
}

// staysOnCardLocked reports whether a session is on a card, and its next path names the card that
// its last did. That name may be out of date, since the agent hears of new names after the cards.
func (m *Mux) staysOnCardLocked(s *session, next hal.Path) bool {
	name := cardOf(next)
	if name == "" || s.home == nil || name != cardOf(s.program.Path) {
		return false
	}
	isReplaced := m.cardPlaces[s.home.card] == nil && m.cards[name] != nil
	return !isReplaced
}

// candidatesLocked returns the places to offer a session to, the best one first.
func (m *Mux) candidatesLocked(s *session) []*place {
	name := cardOf(s.program.Path)
	onCard := name != ""
	switch {
	case !onCard && len(m.hostPlaces) > 0:
		if i := slices.Index(m.hostPlaces, s.home); i > 0 && !s.mayMoveUp() {
			return m.hostPlaces[i:]
		}
		return m.hostPlaces
	case !onCard && len(m.cards) == 1:
		return slices.Collect(maps.Values(m.cards))
	case m.cards[name] != nil:
		return []*place{m.cards[name]}
	}
	return nil
}

// placeLocked programs a session into the first of the candidates that takes it. After an
// error no place runs it.
func (m *Mux) placeLocked(s *session, candidates []*place) error {
	var err error
	for _, p := range candidates {
		if p == m.listener && !m.listenerTakes(s, err) {
			break
		}
		if p.card != nil {
			m.seatLocked(s, p)
		}
		if p == s.home {
			err = p.program(s, s.programFor(p))
		} else {
			err = m.moveLocked(s, p)
		}
		if err == nil {
			s.endStandIn(true)
			m.rankLocked(s)
			return nil
		}
		m.setNoteLocked(s, err.Error())
		// Trouble in a better backend is no reason to end a session that runs elsewhere.
		homeIsNext := p != s.home && slices.Contains(candidates, s.home)
		if !isRefusal(err) && !homeIsNext {
			break
		}
	}
	if len(candidates) == 0 {
		err = fmt.Errorf("interface %q is %w: it is on no card of the configuration",
			s.program.Path.Link(), hal.ErrUnsupported)
	}
	s.endStandIn(false)
	m.dropLocked(s, candidates)
	return err
}

// listenerTakes reports whether the listener may run a session that the backends
// answered with err. It keeps one for which they only lack room, or are in trouble.
func (m *Mux) listenerTakes(s *session, err error) bool {
	return errors.Is(err, m.host.ListenerTakes) || s.home == m.listener && !errors.Is(err, hal.ErrUnsupported)
}

// dropLocked ends a session that none of the candidates took. A card's session
// stays known until Remove, so that the card can repeat why it refuses.
func (m *Mux) dropLocked(s *session, candidates []*place) {
	if s.home != nil && s.home.card != nil && slices.Contains(candidates, s.home) {
		return
	}
	m.forgetLocked(s.id)
	if s.home != nil {
		m.leaveLocked(s)
	}
}

// moveLocked starts a session in a new place, and only then ends it in its old
// one. Sending twice for a moment is harmless.
func (m *Mux) moveLocked(s *session, to *place) error {
	err := to.start(s)
	if err != nil {
		_ = to.remove(s) // the first error says more
		return err
	}
	if s.home != nil {
		s.recordMove()
		m.leaveLocked(s)
		s.location = nil
		s.failureMoved = s.latched()
	}
	s.home = to
	return nil
}

// start programs a session that is new to p. A backend holds on to the interface and source
// that it has. So it is first given those that the peer knows, where a new search might find others.
func (p *place) start(s *session) error {
	program := s.programFor(p)
	pinned := program
	pinned.Path = s.foundPath()
	if pinned.Path != program.Path && program.Packet.State == wire.Up && p.card == nil {
		if err := p.program(s, pinned); err != nil {
			return err
		}
	}
	return p.program(s, program)
}

// leaveLocked takes a session out of its home, where no caller waits for the outcome.
func (m *Mux) leaveLocked(s *session) {
	if err := m.vacateLocked(s); err != nil {
		m.log.Warn("cannot remove a session from its last backend", "discriminator", s.id, "error", err)
	}
}

// vacateLocked removes a session from its home, whose room another session may want.
func (m *Mux) vacateLocked(s *session) error {
	if m.hasFallback(s.home) {
		m.requestReview()
	}
	return s.home.remove(s)
}

// hasFallback reports whether a session that p refuses has somewhere else to go.
func (m *Mux) hasFallback(p *place) bool {
	i := slices.Index(m.hostPlaces, p)
	return i >= 0 && i < len(m.hostPlaces)-1
}

// rankLocked records whether a session that has just been placed is in its best place.
func (m *Mux) rankLocked(s *session) {
	if slices.Index(m.hostPlaces, s.home) > 0 {
		m.secondBest[s.id] = s
		if s.note == "" {
			m.requestReview() // a survivor, which no better backend has been asked about
		}
		return
	}
	delete(m.secondBest, s.id)
	s.note = ""
}

// setNoteLocked records why a better backend refuses a session. The next review
// tells the agent of a reason that has changed.
func (m *Mux) setNoteLocked(s *session, note string) {
	if s.note != "" && s.note != note {
		m.requestReview()
	}
	s.note = note
}

// moveUpLocked offers a running session to the backends that are better than its
// home. If none takes it, its home is left undisturbed.
func (m *Mux) moveUpLocked(s *session) {
	if m.secondBest[s.id] != s || !s.mayMoveUp() {
		return
	}
	for _, p := range m.hostPlaces[:slices.Index(m.hostPlaces, s.home)] {
		err := m.moveLocked(s, p)
		if err == nil {
			m.rankLocked(s)
			return
		}
		s.note = err.Error()
	}
}

func (m *Mux) requestReview() {
	select {
	case m.review <- struct{}{}:
	default:
	}
}

// reviewPlaces moves sessions up though nothing programs them, until the end.
func (m *Mux) reviewPlaces() {
	for {
		select {
		case <-m.ctx.Done():
			return
		case <-m.review:
		case <-time.After(reviewInterval):
		}
		m.mu.Lock()
		sessions := slices.Collect(maps.Values(m.secondBest))
		m.mu.Unlock()
		for _, s := range sessions {
			m.reviewPlace(s)
		}
		select {
		case <-m.ctx.Done():
		case <-time.After(reviewRest):
		}
	}
}

// reviewPlace takes the lock for one session, so that a long review holds up nobody.
func (m *Mux) reviewPlace(s *session) {
	if m.ctx.Err() != nil {
		return
	}
	m.mu.Lock()
	m.moveUpLocked(s)
	id := s.id
	if m.secondBest[id] == s && s.note == "" {
		m.requestReview() // a survivor that cannot move yet
	}
	noteChanged := m.secondBest[id] == s && s.location != nil && s.location.Note != s.note
	m.mu.Unlock()
	if noteChanged {
		m.submit(report{event: hal.Event{ID: id}})
	}
}
