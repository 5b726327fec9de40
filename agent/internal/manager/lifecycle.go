package manager

import (
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is how sessions come and go.

// lingerTime is how long a deleted session goes on saying AdminDown (RFC 5880 §6.8.16).
const lingerTime = 3 * time.Second

// create makes a session for a group.
func (m *Manager) create(p *peer, g *group) error {
	planned := &plan.Group{Path: g.path, Requests: requestsOf(g.claims)}
	settings := plan.Merge(planned, m.blank.Location, m.config, m.host)
	id, err := m.takeDiscriminator(settings.LocalDiscriminator)
	if err != nil {
		return err
	}
	s := &status.Status{
		ID:         id,
		Location:   m.blank.Location,
		Demand:     m.blank.Demand,
		Machine:    session.New(id, settings.MachineConfig()),
		SourcePort: m.ports.Draw(),
		Tally:      status.Tally{Since: time.Now()},
	}
	if _, ok := m.hal.(hal.Autonomous); ok {
		s.Opaque = true
		s.LocalDiscr = 0 // until the HAL has picked one
	}
	e := &entry{phase: phaseRunning, status: s}
	m.configure(e, g.path, g.claims, s)
	m.recall(s)
	m.insert(p, e)
	m.commit(e, new(*s), cause{Change: status.Change{At: s.Since}, created: true})
	return nil
}

// configure gives a session its claims and their settings, and enters those into its next status.
func (m *Manager) configure(e *entry, path hal.Path, claims []*claim, next *status.Status) {
	e.claims = claims
	planned := &plan.Group{Path: path, Requests: requestsOf(claims), Restless: e.moves == maxMoves}
	demand := plan.DemandOf(planned, m.config, m.host)
	if !demand.Equal(m.lastDemand) {
		m.lastDemand = new(demand)
	}
	last := next.Demand
	next.Demand = m.lastDemand
	e.settings = plan.Merge(planned, next.Location, m.config, m.host)
	e.settings.Apply(next)
	m.logUnknownProfiles(last, next)
	if e.settings.AskedHost || demand.NextHop.Interface != "" || demand.Device.Name != "" {
		m.hostDependent[m.peerOf(path.Peer)] = struct{}{}
	}
}

func (m *Manager) insert(p *peer, e *entry) {
	m.entries[e.status.ID] = e
	p.sessions = append(p.sessions, e)
	m.ports.Count(e.status.SourcePort, 1)
	m.recount(nil, e.status)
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
	id, err := m.drawUnused()
	if err == nil || m.idsExhausted {
		return id, err
	}
	for _, e := range m.entries {
		if e.phase == phaseLeaving {
			m.remove(e)
		}
	}
	id, err = m.drawUnused()
	m.idsExhausted = err != nil
	return id, err
}

func (m *Manager) drawUnused() (wire.Discriminator, error) {
	if len(m.entries) >= config.MaxSessions {
		return 0, fmt.Errorf("the agent has its limit of %d sessions", config.MaxSessions)
	}
	id, drawn := m.ids.Draw(m.config.Discriminators, func(id wire.Discriminator) bool { return m.entries[id] != nil })
	if !drawn {
		return 0, m.config.Discriminators.Exhausted()
	}
	return id, nil
}

// replace ends a session at once, to make way for another. Its claims get a new one when
// their peer is reconciled, and that carries on its record.
func (m *Manager) replace(e *entry, why string) {
	if e.phase != phaseLeaving {
		m.remember(e.status.ForSuccessor())
		m.retire(e, why)
	}
	if e.phase != phaseGone {
		m.remove(e)
	}
}

// retire deletes a session. If a peer may be listening, it says AdminDown for a while.
func (m *Manager) retire(e *entry, why string) {
	heard := m.sayGoodbye(e)
	m.delete(e, why)
	if !heard {
		m.remove(e)
		return
	}
	e.review.set(m, lingerTime, func() { m.remove(e) })
}

// abandon deletes a session so that its peer takes that for a failure. If the one packet is lost,
// the peer's detection timer does the same.
func (m *Manager) abandon(e *entry) {
	if e.status.State == wire.Up && !e.status.Opaque {
		last := e.status.Machine
		last.Fail(wire.PathDown)
		m.send(last.Packet())
	}
	m.delete(e, "the programs that used its path have stopped")
	m.remove(e)
}

// delete takes a session from its claims and its readers.
func (m *Manager) delete(e *entry, why string) {
	m.logDeletion(e.status, why)
	m.publish(e, nil, status.Change{At: time.Now(), Reason: why})
	m.idsExhausted = false
	e.enter(phaseLeaving)
	e.claims = nil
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
	m.ids.Free(s.ID)
	m.idsExhausted = false
	m.ports.Count(s.SourcePort, -1)
	m.recount(s, nil)
	if err := m.hal.Remove(s.ID); err != nil {
		m.warn("cannot remove a session from the HAL", err)
	}
}
