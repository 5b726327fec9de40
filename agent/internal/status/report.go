package status

import "time"

// A Report tells a client what its claim's session is like, and what that means.
type Report struct {
	// Status is never nil. Where Err is set it has only the path and the fault.
	Status *Status
	// Verdict is the session's, with this claim's hold-down applied.
	Verdict Verdict
	// Standing is the last verdict that called for action: Usable or Failed, or
	// Undecided if there has been none. It outlasts AdminDown and restarts.
	Standing Verdict
	// Err says why the claim has no session. It is tried again until it has one.
	Err error
}

// A Hold is one claim's hold-down.
type Hold struct {
	For        time.Duration
	OfFollower bool // the claim is a route, rule or hook
}

// holdsDown reports whether a claim has yet to see its hold-down served.
func (l Lasting) holdsDown(h Hold) bool {
	if h.OfFollower && l.Served {
		return false
	}
	return l.Probation && l.ProvenFor < h.For
}

// ReportFor returns what the status means for one claim.
func (s *Status) ReportFor(h Hold) Report {
	r := Report{Status: s, Verdict: s.Verdict, Standing: s.Record.Standing}
	if !s.Record.holdsDown(h) {
		return r
	}
	r.Standing = Failed
	if r.Verdict == Usable {
		r.Verdict = Failed
	}
	return r
}

// HoldEnds returns when a hold-down that is being served is over, or else the zero time.
func (s *Status) HoldEnds(h Hold) time.Time {
	if s.Verdict != Usable || !s.Record.holdsDown(h) {
		return time.Time{}
	}
	return s.Since.Add(h.For)
}
