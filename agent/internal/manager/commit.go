package manager

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// settleTime is how long a session that is new, enabled again or stale has
	// to come Up before that counts as a failure. It spans a few slow packets.
	settleTime = 5 * time.Second
	// retryTime is the pause before a session that the HAL refused is offered again.
	retryTime = 2 * time.Second

	owedTime   = 500 * time.Millisecond
	owedAtOnce = 128
)

// A cause is why a session's status changes.
type cause struct {
	at     time.Time
	reason string // for a change of state
	final  bool   // a Poll has to be answered
	said   bool   // the HAL has told the peer already
	// noFault keeps a change from Up to Down from counting as a failure.
	noFault bool
}

// commit makes next the status of a session: it programs the HAL, tells the
// peer, and then tells everybody else. Old is nil for a new session.
func (m *Manager) commit(e *entry, old, next *Status, c cause) {
	m.book(old, next, c)
	if e.owed = c.said; e.owed {
		m.owe(e)
	} else if err := m.program(e, next); err != nil {
		next = m.refuse(e, old, next, c, err)
	} else if e.refused {
		e.refused = false
		e.retry.cancel()
	}
	moved := old != nil && old.State != next.State
	switch {
	case !e.maySend(next):
	case c.final:
		m.send(next.Final())
	case moved && !c.said:
		m.send(next.Packet())
	}

	m.judge(e, old, next)
	if old != nil && next.equal(old) {
		return
	}
	e.status = next
	for _, claim := range e.claims {
		claim.notify()
	}
	m.publish(Event{Time: c.at, Old: old, New: next})
	if old != nil {
		m.report(old, next)
	}
}

// owe puts off programming a session whose HAL already says the right thing. When
// thousands fail at once, their clients then hear of it first.
func (m *Manager) owe(e *entry) {
	if m.owed = append(m.owed, e); len(m.owed) == 1 {
		m.repay.set(m, owedTime, m.programOwed)
	}
}

func (m *Manager) programOwed() {
	n := min(len(m.owed), owedAtOnce)
	batch := m.owed[:n]
	if m.owed = m.owed[n:]; len(m.owed) > 0 {
		m.repay.set(m, time.Millisecond, m.programOwed)
	}
	for _, e := range batch {
		if e.owed && !e.leaving && m.entries[e.status.ID] == e {
			m.commit(e, e.status, new(*e.status), cause{at: time.Now()})
		}
	}
}

// book enters a change of state into the next status.
func (m *Manager) book(old, next *Status, c cause) {
	if old == nil || old.State == next.State {
		return
	}
	next.Since = c.at
	next.History = slices.Concat(old.History[max(0, len(old.History)+1-historyLen):], []Transition{{c.at, c.reason, old.State, next.State}})
	next.Ups, next.Failures, next.LastFailure = old.Ups, old.Failures, old.LastFailure
	switch {
	case next.State == wire.Up:
		next.Ups++
	case old.State == wire.Up && next.State != wire.AdminDown && !next.peerShutDown() && !c.noFault:
		next.Failures, next.LastFailure = next.Failures+1, c.at
	}
}

// program is the one place that knows whether the HAL runs the state machine.
func (m *Manager) program(e *entry, s *Status) error {
	if asic, ok := m.hal.(hal.Autonomous); ok {
		intent := hal.Intent{
			ID: s.ID, Path: e.path, TX: s.Config.TX, RX: s.Config.RX, Multiplier: s.Config.Multiplier,
			Passive: s.Config.Passive, Shutdown: s.Config.Shutdown, PeerDiscriminator: s.Config.RemoteDiscr,
			MinTTL: s.MinTTL, PadTo: s.PadTo, Auth: e.auth.Wire(),
		}
		if e.fixed {
			intent.LocalDiscriminator = s.ID
		}
		if !s.Opaque {
			s.Opaque, s.LocalDiscr = true, 0
		}
		return asic.Run(intent)
	}
	plan := s.Plan()
	plan.Path, plan.SourcePort, plan.Epoch = e.path, s.SourcePort, e.epoch
	plan.MinTTL, plan.PadTo, plan.Auth, plan.Memo = s.MinTTL, s.PadTo, e.auth.Wire(), encodeMemo(e, s)
	if !e.placed() {
		plan.Interval, plan.FallbackInterval = 0, 0
	}
	return m.hal.Program(plan)
}

// placed is false while the interface is unknown, and so are its settings. Until
// then a packet might leave without the authentication that it calls for.
func (e *entry) placed() bool { return e.path.Interface != "" || e.path.Multihop || e.located }

func (e *entry) maySend(s *Status) bool { return !s.Opaque && !e.refused && e.placed() && s.MaySend() }

func (m *Manager) send(p wire.Packet) {
	if err := m.hal.Send(p); err != nil {
		m.warn("cannot send a packet", err)
	}
}

// refuse returns the status of a session that the HAL does not take.
func (m *Manager) refuse(e *entry, old, next *Status, c cause, err error) *Status {
	e.refused = true
	e.retry.set(m, retryTime, func() {
		m.commit(e, e.status, new(*e.status), cause{at: time.Now()})
	})
	refused := *next
	refused.Location = &hal.Location{Interface: next.Location.Interface, Fault: hal.Refused, Detail: err.Error()}
	refused.Heard = false
	if refused.Fail(wire.ForwardingPlaneReset); old != nil {
		refused.Since, refused.History, refused.Ups = old.Since, old.History, old.Ups
	} else {
		m.reportFault(&refused)
	}
	m.book(old, &refused, cause{at: c.at, reason: err.Error()})
	return &refused
}

// judge sets the verdict of the next status.
func (m *Manager) judge(e *entry, old, next *Status) {
	switch {
	case next.State == wire.AdminDown || next.peerShutDown():
		next.Verdict = ShutDown
	case next.Shown() == wire.Up:
		next.Verdict = Usable
	case old != nil && next.Failures > old.Failures:
		next.Verdict = Failed
	case next.Verdict != Failed:
		next.Verdict = Undecided
	}
	if next.Verdict != Undecided || old != nil && old.Stale() != next.Stale() {
		e.settle.cancel()
	}
	if next.Verdict == Undecided && e.settle.timer == nil {
		wait := settleTime
		if next.Stale() {
			wait = max(wait, m.config.OrphanTimeout)
		}
		e.settle.set(m, wait, func() {
			failed := *e.status
			failed.Verdict = Failed
			m.commit(e, e.status, &failed, cause{at: time.Now()})
		})
	}
}

// report counts and logs what changed.
func (m *Manager) report(old, next *Status) {
	if old.State == next.State {
		if old.Location.Detail != next.Location.Detail || old.Location.Note != next.Location.Note {
			m.reportFault(next)
		}
		return
	}
	m.totals.Entered[next.State]++
	m.totals.Failures += next.Failures - old.Failures
	level := slog.LevelInfo
	if next.Failures > old.Failures {
		level = slog.LevelWarn
	}
	attrs := append(identity(next), slog.String("from", old.State.String()), slog.String("to", next.State.String()),
		slog.String("reason", next.History[len(next.History)-1].Reason))
	if time.Since(next.Since) > time.Second {
		attrs = append(attrs, slog.Time("at", next.Since))
	}
	m.log.LogAttrs(context.Background(), level, "session "+next.State.String(), attrs...)
}

// reportFault logs what keeps a session from running, or from running where it
// ought to. A neighbour is briefly unresolved for every new session, so that is
// left to Explain.
func (m *Manager) reportFault(s *Status) {
	switch l := s.Location; {
	case l.Fault != hal.NoFault && l.Fault != hal.NoNeighbor && l.Fault != hal.Stale:
		m.log.LogAttrs(context.Background(), slog.LevelWarn, "session cannot run", append(identity(s), slog.String("reason", l.Detail))...)
	case l.Fault == hal.NoFault && l.Note != "":
		m.log.LogAttrs(context.Background(), slog.LevelInfo, "session runs in "+l.Backend, append(identity(s), slog.String("reason", l.Note))...)
	}
}

func identity(s *Status) []slog.Attr {
	attrs := append(make([]slog.Attr, 0, 8), slog.String("peer", s.Path.Peer.String()))
	for _, part := range [...][2]string{{"interface", s.Path.Interface}, {"member", s.Path.Member}, {"vrf", s.Path.VRF}} {
		if part[1] != "" {
			attrs = append(attrs, slog.String(part[0], part[1]))
		}
	}
	if s.Path.Multihop {
		attrs = append(attrs, slog.Bool("multihop", true))
	}
	return append(attrs, slog.Uint64("discriminator", uint64(s.LocalDiscr)))
}
