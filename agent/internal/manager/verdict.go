package manager

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// settleTime is how long a session that is new or enabled again has to come Up, before
// that counts as a failure. It spans a few slow packets.
const settleTime = 5 * time.Second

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

func (r *Record) inDoubt() bool { return !r.doubtedAt.IsZero() }

// hear notes a packet of the peer's.
func (r *Record) hear(at time.Time) {
	if !at.Before(r.doubtedAt) {
		r.doubtedAt = time.Time{}
	}
}

// terms are the settings that a verdict depends on.
type terms struct {
	orphanTimeout time.Duration
	// followed is set if a route, rule or hook follows the session. HoldDown is the
	// longest of theirs.
	followed bool
	holdDown time.Duration
}

func (e *entry) terms(orphanTimeout time.Duration) terms {
	t := terms{orphanTimeout: orphanTimeout}
	for _, c := range e.claims {
		if c.Origin == Follower {
			t.followed = true
			t.holdDown = max(t.holdDown, c.HoldDown)
		}
	}
	return t
}

// patience returns how long a session may be Undecided.
func (t terms) patience(s *Status) time.Duration {
	if s.Stale() {
		return max(settleTime, t.orphanTimeout)
	}
	return settleTime
}

// decide returns the verdict and the record of a session that goes from old to next. It
// is a pure function, and the only one that gives a session a verdict.
func decide(old, next *Status, t terms, now time.Time) (Verdict, Record) {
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
	case next.shutDown():
		verdict = ShutDown
	case !waiting && !r.inDoubt():
		verdict = Usable
	case fell || old.Verdict == Failed:
		verdict = Failed
	case waiting && now.Sub(r.waitingSince) >= t.patience(next):
		verdict = Failed
	}

	if verdict != Undecided || !waiting {
		r.waitingSince = time.Time{}
	}
	switch {
	case verdict == Failed:
		r.fail(fell || r.Standing == Usable)
	case verdict == Usable:
		r.Standing = Usable
		r.prove(now.Sub(next.Since), t)
	case old.State == wire.Up && next.State != wire.Up:
		r.prove(next.Since.Sub(old.Since), t)
	}
	return verdict, r
}

// fail notes that the path has failed, which starts any hold-down afresh.
func (r *Record) fail(hadWorked bool) {
	r.Lasting = Lasting{Standing: Failed, Probation: r.Probation || hadWorked}
}

// prove notes that the session has been Up for a while without a break.
func (r *Record) prove(upFor time.Duration, t terms) {
	if !r.Probation {
		return
	}
	r.ProvenFor = max(r.ProvenFor, upFor)
	r.Served = r.Served || t.followed && r.ProvenFor >= t.holdDown
}

// holdsDown reports whether a claim has yet to see its hold-down served.
func (l Lasting) holdsDown(request Request) bool {
	if request.Origin == Follower && l.Served {
		return false
	}
	return l.Probation && l.ProvenFor < request.HoldDown
}

// reportFor returns what a status means for one claim.
func reportFor(request Request, s *Status) Report {
	r := Report{Status: s, Verdict: s.Verdict, Standing: s.Record.Standing}
	if !s.Record.holdsDown(request) {
		return r
	}
	r.Standing = Failed
	if r.Verdict == Usable {
		r.Verdict = Failed
	}
	return r
}

// nextDecision returns when time alone changes the verdict of a session or of one of its
// claims, or the zero time if it never does.
func nextDecision(s *Status, t terms, claims []*claim) (due time.Time) {
	if !s.Record.waitingSince.IsZero() {
		return s.Record.waitingSince.Add(t.patience(s))
	}
	if s.Verdict != Usable {
		return time.Time{}
	}
	for _, c := range claims {
		served := s.Since.Add(c.HoldDown)
		if s.Record.holdsDown(c.Request) && (due.IsZero() || served.Before(due)) {
			due = served
		}
	}
	return due
}
