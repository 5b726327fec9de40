package manager

import (
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// lingerTime is how long a deleted session goes on saying AdminDown (RFC 5880 §6.8.16).
const lingerTime = 3 * time.Second

// A phase is where a session is in its life, as the manager and the HAL see it. That is
// apart from the state that the peer sees.
type phase uint8

const (
	// phaseAdopted is a survivor that has yet to meet its claims. It is not programmed,
	// since its settings and keys are unknown.
	phaseAdopted phase = iota
	// phaseRunning is a session that the HAL holds as its status says.
	phaseRunning
	// phaseExpired is one whose HAL has said Down by itself, and has yet to be told so.
	phaseExpired
	// phaseRefused is one that the HAL does not hold. It is offered again.
	phaseRefused
	// phaseLeaving is one that is deleted, and still says AdminDown.
	phaseLeaving
	// phaseGone is one that neither the manager nor the HAL knows any more.
	phaseGone
)

// transitions has the phases that can follow each.
var transitions = [...][]phase{
	phaseAdopted: {phaseRunning, phaseLeaving},
	phaseRunning: {phaseExpired, phaseRefused, phaseLeaving},
	phaseExpired: {phaseRunning, phaseRefused, phaseLeaving},
	phaseRefused: {phaseRunning, phaseLeaving},
	phaseLeaving: {phaseGone},
	phaseGone:    {},
}

// An entry is one session, as the loop keeps it.
type entry struct {
	phase    phase
	epoch    uint32 // the last failure of the HAL's that was acted on
	status   *Status
	claims   []*claim       // as they were last grouped
	settings mergedSettings // of those claims

	// review comes back to the session when time alone changes something: its verdict,
	// a refusal that is due to be tried again, or the end of its goodbye.
	review  alarm
	goodbye *goodbye // nil unless one has yet to be repeated

	adoptedAt *time.Time // nil unless it was a survivor
}

func (e *entry) enter(next phase) {
	if next != e.phase && !slices.Contains(transitions[e.phase], next) {
		panic(fmt.Sprintf("session %d cannot go from phase %d to phase %d", e.status.ID, e.phase, next))
	}
	e.phase = next
}

// placed is false while the session's interface is unknown, and so are its settings.
// Until then a packet might leave without the authentication that they call for.
func (e *entry) placed(s *Status) bool {
	return e.settings.path.Multihop || e.settings.path.Interface != "" || s.Location.Interface != ""
}

// outlivesAgent is also true of a session whose backend is not known yet, which may be
// a survivor.
func (e *entry) outlivesAgent() bool {
	l := e.status.Location
	return l.Durable || l.Handover || l.Backend == ""
}

// hasDiscriminatorOf reports whether the session's discriminator is the one that a
// group configures, or is a drawn one if the group configures none.
func (e *entry) hasDiscriminatorOf(g group) bool {
	for _, c := range g.claims {
		if c.Origin == Static && c.Entry.LocalDiscriminator != 0 {
			return c.Entry.LocalDiscriminator == e.status.ID
		}
	}
	return e.settings.local == 0
}

// create makes a session for a group.
func (m *Manager) create(p *peer, g group) error {
	settings := mergeSettings(g, "", m.config)
	id, err := m.takeDiscriminator(settings.local)
	if err != nil {
		return err
	}
	s := &Status{
		ID:         id,
		Location:   m.blank.Location,
		Demand:     m.blank.Demand,
		Machine:    session.New(id, settings.machineConfig()),
		SourcePort: m.ports.draw(),
		Tally:      Tally{Since: time.Now()},
	}
	if _, ok := m.hal.(hal.Autonomous); ok {
		s.Opaque = true
		s.LocalDiscr = 0 // until the HAL has picked one
	}
	e := &entry{phase: phaseRunning, status: s}
	m.configure(e, g, s)
	m.recall(s)
	m.insert(p, e)
	m.commit(e, new(*s), cause{at: s.Since, created: true})
	return nil
}

func (m *Manager) insert(p *peer, e *entry) {
	m.entries[e.status.ID] = e
	p.sessions = append(p.sessions, e)
	m.ports.count(e.status.SourcePort, 1)
}

// takeDiscriminator returns one for a new session: the configured one, unless that is zero.
func (m *Manager) takeDiscriminator(configured wire.Discriminator) (wire.Discriminator, error) {
	if configured == 0 {
		return m.drawDiscriminator()
	}
	holder := m.entries[configured]
	if holder == nil {
		return configured, nil
	}
	// An edit can move a discriminator to another peer, whose turn came first.
	holdersPeer := m.peerOf(holder.status.Path.Peer)
	if holder.phase != phaseLeaving && !holdersPeer.changed {
		return 0, fmt.Errorf("discriminator %d is that of the session with %v", configured, holder.status.Path)
	}
	m.replace(holder, "its discriminator goes to another session")
	return configured, nil
}

// drawDiscriminator returns a dynamic discriminator. If none is left, it cuts short the
// goodbyes that hold some.
func (m *Manager) drawDiscriminator() (wire.Discriminator, error) {
	id, ok := m.ids.draw(m.config.Discriminators, m.entries)
	if !ok && !m.ids.exhausted {
		for _, e := range m.entries {
			if e.phase == phaseLeaving {
				m.remove(e)
			}
		}
		id, ok = m.ids.draw(m.config.Discriminators, m.entries)
		m.ids.exhausted = !ok
	}
	switch {
	case ok:
		return id, nil
	case len(m.entries) >= config.MaxSessions:
		return 0, fmt.Errorf("the agent has its limit of %d sessions", config.MaxSessions)
	}
	return 0, m.config.Discriminators.Exhausted()
}

// replace ends a session at once, to make way for another. Its claims get a new one when
// their peer is reconciled, and that carries on its record.
func (m *Manager) replace(e *entry, why string) {
	if e.phase != phaseLeaving {
		m.remember(rememberedOf(e.status))
		m.retire(e, why)
	}
	if e.phase != phaseGone {
		m.remove(e)
	}
}

// retire deletes a session. If a peer may be listening, it says AdminDown for a while.
func (m *Manager) retire(e *entry, why string) {
	m.logDeletion(e.status, why)
	m.board.publishSession(e.status.ID, nil, time.Now())
	m.ids.mayHaveRoom()
	heard := m.sayGoodbye(e)
	e.enter(phaseLeaving)
	e.claims = nil
	if !heard {
		m.remove(e)
		return
	}
	e.review.set(m, lingerTime, func() { m.remove(e) })
}

// remove forgets a session that is leaving, here and in the HAL.
func (m *Manager) remove(e *entry) {
	s := e.status
	m.finishGoodbye(e)
	e.enter(phaseGone)
	e.review.cancel()
	delete(m.entries, s.ID)
	p := m.peerOf(s.Path.Peer)
	p.sessions = slices.DeleteFunc(p.sessions, func(other *entry) bool { return other == e })
	if len(p.sessions) == 0 {
		m.markChanged(p) // which forgets the peer, if it has no claims either
	}
	m.ids.free(s.ID)
	m.ports.count(s.SourcePort, -1)
	if err := m.hal.Remove(s.ID); err != nil {
		m.warn("cannot remove a session from the HAL", err)
	}
}
