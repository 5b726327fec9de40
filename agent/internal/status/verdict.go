package status

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// SettleTime is how long a session that is new or enabled again has to come Up, before
// that counts as a failure. It spans a handshake of slow packets, of which two may be lost.
const SettleTime = handshakeTime + 2*session.SlowTX

// handshakeTime is what the three packets of a handshake can take.
const handshakeTime = 3 * session.SlowTX

// A Verdict is what a session's state means for those who use its path.
type Verdict uint8

// Only Usable and Failed say anything about the path.
const (
	// Undecided is a session that has not had time to come Up (RFC 5882 §3.3), is
	// stale, or was adopted and has yet to hear from its peer.
	Undecided Verdict = iota
	Usable
	Failed
	// ShutDown is AdminDown at either end (RFC 5882 §3.2).
	ShutDown
)

func (v Verdict) String() string {
	return [...]string{"undecided", "usable", "failed", "shut-down"}[v]
}

// A Record is what the next verdict needs to know of the past. Its Lasting part reaches the
// next agent in the session's memo, or as Remembered where there is no session to adopt. The
// Tally of a Status is for people, and only its count of failures has a say here.
type Record struct {
	Lasting
	// waitingSince is when an Undecided session's time to come Up began.
	waitingSince time.Time
	// doubtedAt is set while the session says Up on old evidence. A packet that arrives
	// after it ends the doubt.
	doubtedAt time.Time
}

// Lasting is the part of a Record that outlasts the agent.
type Lasting struct {
	// Standing is the last verdict that was Usable or Failed, or else Undecided.
	Standing Verdict
	// Probation is set by the first failure of a path that worked. From then on
	// hold-downs apply.
	Probation bool
	// ProvenFor is the longest that the session has stayed Up since its last failure.
	ProvenFor time.Duration
	// Served is set once ProvenFor is enough for the routes, rules and hooks. A reload
	// that lengthens their hold-down then takes nothing back.
	Served bool
}

// Doubt says that all which is known of the peer is from before now.
func (r *Record) Doubt(now time.Time) { r.doubtedAt = now }

// InDoubt reports whether the session waits for a packet to prove its peer alive.
func (r *Record) InDoubt() bool { return !r.doubtedAt.IsZero() }

// Hear notes a packet of the peer's.
func (r *Record) Hear(at time.Time) {
	if !at.Before(r.doubtedAt) {
		r.doubtedAt = time.Time{}
	}
}

// Terms are the settings that a verdict depends on.
type Terms struct {
	StaleTimeout time.Duration
	// Followed is set if a route, rule or hook follows the session. HoldDown is the
	// longest of theirs.
	Followed bool
	HoldDown time.Duration
}

// patience returns how long a session may be Undecided.
func (t Terms) patience(s *Status) time.Duration {
	switch {
	case s.Stale() && s.State == wire.Up:
		return t.StaleTimeout
	case s.Stale():
		return max(SettleTime, t.StaleTimeout)
	case s.AuthType.HasSequence():
		// The peer drops our packets for as long as it remembers the numbers of a session before
		// this one. Its detection time was that of the goodbye, or else of the configuration.
		interval := max(session.SlowTX, s.Config.TX, s.Remote.RequiredMinRx)
		return wire.SequenceMemory(time.Duration(s.Config.Multiplier)*interval) + handshakeTime
	}
	return SettleTime
}

// A Change is why a session's state may have changed.
type Change struct {
	At     time.Time
	Reason string
	// Blameless keeps a change from Up to Down from counting as a failure.
	Blameless bool
	// PeerFirst says that the peer told of it, before this end found anything wrong.
	PeerFirst bool
	// Paused, Late and Evidence are as in hal.Event, and Reason has them in words.
	Evidence     hal.Evidence
	Paused, Late time.Duration
}

// Conclude enters into s, whose machine has run, its change of state since old, and its verdict.
func (s *Status) Conclude(old *Status, c Change, t Terms, now time.Time) {
	if old.State != s.State {
		s.recordTransition(old, c)
	}
	if s.Stale() && !old.Stale() {
		s.staleSince = c.At.UnixNano()
	}
	s.Verdict, s.Record = decide(old, s, t, now)
	s.HeldDown = s.Record.holdsDown(Hold{For: t.HoldDown, OfFollower: true})
}

func (s *Status) recordTransition(old *Status, c Change) {
	kept := old.History[max(0, len(old.History)+1-historyLen):]
	transition := Transition{Time: c.At, Reason: c.Reason, From: old.State, To: s.State}
	s.History = slices.Concat(kept, []Transition{transition})
	s.Since = c.At
	switch {
	case s.State == wire.Up:
		s.Ups++
	case old.State == wire.Up && !s.IsShutDown() && !c.Blameless:
		s.Failures++
		s.LastFailure = c.At
	}
}

// PatienceEnds returns when a session that stays Undecided has failed, or else the zero time.
func (s *Status) PatienceEnds(t Terms) time.Time {
	if s.CardStopped && s.Verdict == ShutDown {
		return s.Since.Add(t.StaleTimeout)
	}
	if s.Record.waitingSince.IsZero() {
		return time.Time{}
	}
	return s.Record.waitingSince.Add(t.patience(s))
}

// decide returns the verdict and the record of a session that goes from old to next. It
// is the only function that gives a session a verdict.
func decide(old, next *Status, t Terms, now time.Time) (Verdict, Record) {
	r := next.Record
	switch {
	case next.State != wire.Up || next.Opaque:
		r.doubtedAt = time.Time{}
	case old.Stale() || next.Stale():
		r.doubtedAt = now
	}
	// A session that says Up in doubt needs no time limit: its detection time is one.
	waiting := next.Shown() != wire.Up
	if r.waitingSince.IsZero() || old.Stale() != next.Stale() {
		r.waitingSince = now
	}
	fell := next.Failures > old.Failures

	verdict := Undecided
	switch {
	case next.CardStopped && (next.Device.Carrier == CarrierLost || now.Sub(next.Since) >= t.StaleTimeout):
		verdict = Failed // the card was stopped for good, and may have no power
	case next.IsShutDown():
		verdict = ShutDown
	case !waiting && !r.InDoubt():
		verdict = Usable
	case fell || old.Verdict == Failed || next.Device.Carrier == CarrierLost:
		verdict = Failed
	case waiting && now.Sub(r.waitingSince) >= t.patience(next):
		verdict = Failed
	}

	if verdict != Undecided || !waiting {
		r.waitingSince = time.Time{}
	}
	switch {
	case verdict == Failed:
		r.Fail(fell || r.Standing == Usable)
	case verdict == Usable:
		r.Standing = Usable
		r.prove(now.Sub(next.Since), t)
	case old.State == wire.Up && next.State != wire.Up:
		r.prove(next.Since.Sub(old.Since), t)
	}
	return verdict, r
}

// Fail notes that the path has failed, which starts any hold-down afresh.
func (r *Record) Fail(hadWorked bool) {
	r.Lasting = Lasting{Standing: Failed, Probation: r.Probation || hadWorked}
}

// prove notes that the session has been Up for a while without a break.
func (r *Record) prove(upFor time.Duration, t Terms) {
	if !r.Probation {
		return
	}
	r.ProvenFor = max(r.ProvenFor, upFor)
	r.Served = r.Served || t.Followed && r.ProvenFor >= t.HoldDown
}

// Believed returns the state to act on. A session has failed, whatever its state, once its card
// has been away for too long, and until its peer is heard again.
func (s *Status) Believed() wire.State {
	if s.Verdict == Failed && s.State != wire.Init {
		return wire.Down
	}
	return s.State
}
