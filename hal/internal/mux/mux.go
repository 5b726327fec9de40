// Package mux is the one HAL over several backends. It runs each session in the
// best place that takes it, and moves it when that place changes.
//
// A place is one of the host's backends, which have an order of preference, or a
// card. A session whose link is a card's Port can run only on that card.
//
// One lock covers every call that changes a backend, so each backend sees one
// caller at a time. Nothing under that lock waits for a card. Each place has a
// goroutine that reads its events, one more passes them up in order, and one
// looks for sessions that can move to a better place.
package mux

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// inboxSize is small, so that a backlog stays in the backends.
const inboxSize = 32

// A Host is the backends of this box. The multiplexer closes them in the order of
// the fields, so one may rely on those after it.
type Host struct {
	// Backends take sessions, the best one first.
	Backends []hal.HAL
	// Listener, unless nil, reports and counts the packets that belong to no session.
	// It takes only the sessions that Backends refuse with an error that wraps
	// ListenerTakes, and none if that is nil.
	Listener      hal.HAL
	ListenerTakes error
	// Note says why an even better backend is missing.
	Note string
	// AcceptsUnmatched, unless nil, picks the host's Unmatched events to pass up.
	AcceptsUnmatched func(hal.Path) bool
}

// A Mux is a hal.HAL and a hal.Adopter.
type Mux struct {
	host       Host
	hostPlaces []*place // as host.Backends, and then the listener if it takes sessions
	listener   *place
	log        *slog.Logger

	inbox  chan report
	outlet *outlet
	review chan struct{} // asks for a look at the sessions in secondBest

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu         sync.Mutex
	cards      map[string]*place // by their names
	cardPlaces map[Card]*place
	sessions   map[wire.Discriminator]*session
	secondBest map[wire.Discriminator]*session // those that a better backend refused
	survivors  []hal.Session                   // of the host, until the agent asks for them
	// offers are the cards' survivors that the agent has yet to program.
	offers      map[wire.Discriminator]*session
	lastSpareID wire.Discriminator
}

// New returns a multiplexer without cards.
func New(host Host, log *slog.Logger) *Mux {
	m := &Mux{
		host:       host,
		log:        log,
		inbox:      make(chan report, inboxSize),
		outlet:     newOutlet(),
		review:     make(chan struct{}, 1),
		cards:      map[string]*place{},
		cardPlaces: map[Card]*place{},
		sessions:   map[wire.Discriminator]*session{},
		secondBest: map[wire.Discriminator]*session{},
		offers:     map[wire.Discriminator]*session{},
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	var readers []func() // which need all places and survivors
	for _, backend := range host.Backends {
		p := newHostPlace(backend)
		m.hostPlaces = append(m.hostPlaces, p)
		m.enterSurvivors(p)
		readers = append(readers, func() { m.readHost(p, backend.Events()) })
	}
	if host.Listener != nil {
		m.listener = newHostPlace(host.Listener)
		if host.ListenerTakes != nil {
			m.hostPlaces = append(m.hostPlaces, m.listener)
			m.enterSurvivors(m.listener)
		}
		readers = append(readers, func() { m.readHost(m.listener, host.Listener.Events()) })
	}
	for _, read := range readers {
		m.running.Go(read)
	}
	m.running.Go(m.dispatch)
	m.running.Go(m.reviewPlaces)
	return m
}

// Over returns a multiplexer for cards to join, over a host's HAL or over none. That of
// package auto is one already, and another on top would keep a second copy of each session.
func Over(local hal.HAL, log *slog.Logger) *Mux {
	switch local := local.(type) {
	case *Mux:
		return local
	case nil:
		return New(Host{}, log)
	default:
		return New(Host{Backends: []hal.HAL{local}}, log)
	}
}

// enterSurvivors has to come before any event of the place is read.
func (m *Mux) enterSurvivors(p *place) {
	adopter, ok := p.Backend.(hal.Adopter)
	if !ok {
		return
	}
	for _, survivor := range adopter.Survivors() {
		if m.sessions[survivor.ID()] != nil {
			// An agent that knew nothing of this place has since run another in a better one.
			_ = p.Remove(survivor.ID())
			continue
		}
		m.survivors = append(m.survivors, survivor)
		s := &session{id: survivor.ID(), onWire: survivor.ID(), home: p}
		s.update(survivor)
		m.sessions[s.id] = s
	}
}

// NameCards makes each card the place of the sessions on the ports with its name. A card that
// has got another name, or none, keeps the sessions that it has.
func (m *Mux) NameCards(cards map[string]Card) {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.cards)
	for name, card := range cards {
		if m.cardPlaces[card] == nil {
			p := &place{Backend: card, card: card, onCard: map[wire.Discriminator]*session{}}
			m.cardPlaces[card] = p
			m.running.Go(func() { m.readCard(p) })
		}
		m.cards[name] = m.cardPlaces[card]
	}
}

// RemoveCard forgets a card that has no name. The sessions that it had still get its refusal.
func (m *Mux) RemoveCard(card Card) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.cardPlaces, card)
}

// Capabilities implements hal.HAL. They are those of the host, or without one
// those of the first card.
func (m *Mux) Capabilities() hal.Capabilities {
	backends := m.host.Backends
	if len(backends) == 0 {
		if cards := m.sortedCards(); len(cards) > 0 {
			return cards[0].Capabilities()
		}
		return hal.Capabilities{}
	}
	// The last resort can do the most.
	all := backends[len(backends)-1].Capabilities()
	for _, better := range backends[:len(backends)-1] {
		all.Name = "auto"
		all.Capacity += better.Capabilities().Capacity
	}
	return all
}

// Program implements hal.HAL.
func (m *Mux) Program(program hal.Session) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.sessionForLocked(program)
	stays := m.staysOnCardLocked(s, program.Path)
	s.update(program)
	if stays {
		return m.placeLocked(s, []*place{s.home})
	}
	return m.placeLocked(s, m.candidatesLocked(s))
}

// Send implements hal.HAL.
func (m *Mux) Send(p wire.Packet) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.sessions[p.MyDiscriminator]
	switch {
	case s == nil && len(m.hostPlaces) > 0:
		return m.hostPlaces[0].Send(p) // which has the words for an unknown session
	case s == nil, s.failureMoved && p.State > wire.Down:
		return nil
	}
	return s.home.send(s, p)
}

// Remove implements hal.HAL. No event of the session follows it.
func (m *Mux) Remove(id wire.Discriminator) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.outlet.recallLocked(id)
	return m.removeLocked(id)
}

func (m *Mux) removeLocked(id wire.Discriminator) error {
	s := m.sessions[id]
	if s == nil {
		return nil
	}
	m.forgetLocked(id)
	s.endStandIn(false)
	return m.vacateLocked(s)
}

func (m *Mux) forgetLocked(id wire.Discriminator) {
	delete(m.sessions, id)
	delete(m.secondBest, id)
}

// Events implements hal.HAL.
func (m *Mux) Events() <-chan hal.Event { return m.outlet.events }

// Survivors implements hal.Adopter, for the host's sessions.
func (m *Mux) Survivors() []hal.Session {
	m.mu.Lock()
	defer m.mu.Unlock()
	survivors := m.survivors
	m.survivors = nil
	return survivors
}

// Detach implements hal.Adopter. It closes the backends that cannot detach.
func (m *Mux) Detach() error {
	return m.stop(func(backend hal.HAL) error {
		if adopter, ok := backend.(hal.Adopter); ok {
			return adopter.Detach()
		}
		return backend.Close()
	})
}

// Close implements hal.HAL.
func (m *Mux) Close() error { return m.stop(hal.HAL.Close) }

func (m *Mux) stop(end func(hal.HAL) error) error {
	m.cancel()
	m.running.Wait()
	var err error
	for _, backend := range m.host.Backends {
		err = errors.Join(err, end(backend))
	}
	if m.host.Listener != nil {
		err = errors.Join(err, end(m.host.Listener))
	}
	return err
}
