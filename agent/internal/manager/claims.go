package manager

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// Origin is where a claim comes from.
type Origin uint8

// The origins.
const (
	// Dynamic claims are made by other programs. After a handover their sessions
	// wait for them to return.
	Dynamic Origin = iota
	// Static claims are sessions of the configuration. They speak for the operator.
	Static
	// Follower claims are the configuration's routes, rules and hooks.
	Follower

	byPeer     // a peer asked for an unsolicited session
	byHandover // it stands in for the dynamic clients of an earlier agent
)

// A Request is what one claim asks for.
type Request struct {
	Client Client
	Origin Origin
	// Entry has the path and the settings. What it leaves unset is left to others.
	Entry *config.Entry
	// HoldDown is how long the session must stay Up after a failure before it is
	// Usable for this claim.
	HoldDown time.Duration
}

func (r Request) equal(other Request) bool {
	sameEntry := *r.Entry == *other.Entry
	other.Entry = r.Entry
	return sameEntry && r == other
}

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

// A claim is one client's wish for a session. Its request never changes: a client
// that wants something else makes another claim in its place.
type claim struct {
	Request
	// notify is nil if the client does not listen, or has gone.
	notify func(Report)
	told   Report
	// linger is set while the client has gone and may return, and ends the claim.
	linger alarm
	ended  bool // it goes when its peer is reconciled
}

func (c *claim) path() hal.Path { return c.Entry.Path }

// tell passes a report on if it is news.
func (c *claim) tell(r Report) {
	if r == c.told {
		return
	}
	c.told = r
	if c.notify != nil {
		c.notify(r)
	}
}

func (m *Manager) addClaim(request Request, notify func(Report)) *claim {
	c := &claim{Request: request, notify: notify}
	p := m.peerOf(c.path().Peer)
	p.claims = append(p.claims, c)
	m.markChanged(p)
	return c
}

// endClaim ends a claim's reports at once, and the claim itself after grace. A later
// call sets another grace time.
func (m *Manager) endClaim(c *claim, grace time.Duration) {
	c.notify = nil
	if grace > 0 {
		c.linger.set(m, grace, func() { m.endClaim(c, 0) })
		return
	}
	c.linger.cancel()
	c.ended = true
	m.markChanged(m.peerOf(c.path().Peer))
}

// Claims is the set of claims of one client, each under a key of the client's choice.
// The client says which it wants. The manager applies the difference, tries again what
// it had to refuse, and reports each claim's verdict.
//
// Any goroutine may call its methods. They take effect in order, a moment later.
type Claims[K comparable] struct {
	manager *Manager
	notify  func(K, Report)

	// These belong to the loop.
	held    map[K]*claim
	dropped []*claim // which may still linger, oldest first
}

// NewClaims returns an empty set. Notify, unless nil, gets a report for each new claim
// and then each change. The loop calls it, so it must not block or call the manager.
func NewClaims[K comparable](m *Manager, notify func(K, Report)) *Claims[K] {
	return &Claims[K]{manager: m, notify: notify, held: map[K]*claim{}}
}

// Replace makes wanted the whole set, and leaves alone the claims that are the same.
// The caller must not change wanted afterwards.
func (s *Claims[K]) Replace(wanted map[K]Request) {
	s.manager.post(func() {
		for key := range s.held {
			if _, ok := wanted[key]; !ok {
				s.drop(key, 0)
			}
		}
		for key, request := range wanted {
			old := s.held[key]
			if old == nil || !old.equal(request) {
				s.put(key, request)
			}
		}
	})
}

// Put makes one claim, in place of any that has its key. A report always follows.
func (s *Claims[K]) Put(key K, request Request) {
	s.manager.post(func() { s.put(key, request) })
}

// Drop ends one claim. Its session is kept for grace, in case the client returns.
func (s *Claims[K]) Drop(key K, grace time.Duration) {
	s.manager.post(func() { s.drop(key, grace) })
}

// Close drops every claim. Those that were dropped before and still linger get the
// new grace time too.
func (s *Claims[K]) Close(grace time.Duration) {
	s.manager.post(func() {
		for _, c := range s.dropped {
			if c.linger.isSet() {
				s.manager.endClaim(c, grace)
			}
		}
		for key := range s.held {
			s.drop(key, grace)
		}
	})
}

// Vouch says that the client has found a claim's path in use, so that whoever came before
// had seen it work. That becomes the session's standing, unless it has one.
func (s *Claims[K]) Vouch(key K) {
	m := s.manager
	m.post(func() {
		c := s.held[key]
		if c == nil || c.told.Status == nil {
			return
		}
		e := m.entries[c.told.Status.ID]
		if e == nil || !slices.Contains(e.claims, c) || e.status.Record.Standing != Undecided {
			return
		}
		next := *e.status
		next.Record.Standing = Usable
		m.commit(e, &next, cause{at: time.Now()})
	})
}

// Latest returns a claim's last report. Its Status is nil if there has been none.
func (s *Claims[K]) Latest(key K) Report {
	latest := make(chan Report, 1)
	s.manager.post(func() {
		var r Report
		if c := s.held[key]; c != nil {
			r = c.told
		}
		latest <- r
	})
	select {
	case r := <-latest:
		return r
	case <-s.manager.done:
		return Report{}
	}
}

func (s *Claims[K]) put(key K, request Request) {
	s.drop(key, 0)
	var notify func(Report)
	if s.notify != nil {
		notify = func(r Report) { s.notify(key, r) }
	}
	s.held[key] = s.manager.addClaim(request, notify)
}

func (s *Claims[K]) drop(key K, grace time.Duration) {
	c := s.held[key]
	if c == nil {
		return
	}
	delete(s.held, key)
	s.manager.endClaim(c, grace)
	if grace == 0 {
		return
	}
	for len(s.dropped) > 0 && !s.dropped[0].linger.isSet() {
		s.dropped = s.dropped[1:]
	}
	s.dropped = append(s.dropped, c)
}

// supersededClaims returns the lingering claims whose client has come back with a
// later claim. The claims are those of one session; on one path, oldest first.
func supersededClaims(claims []*claim) (superseded []*claim) {
	for i, old := range claims {
		if !old.linger.isSet() {
			continue
		}
		replaces := func(c *claim) bool {
			present := c.Origin == Dynamic && !c.linger.isSet()
			if old.Origin == byHandover {
				// Another client may return before the one whose profile has the session's keys.
				return present && (old.Entry.Profile == "" || old.Entry.Profile == c.Entry.Profile)
			}
			return present && old.Client == c.Client
		}
		later := claims[i+1:]
		if old.Origin == byHandover {
			later = claims // a card's survivor can turn up after its client
		}
		if slices.ContainsFunc(later, replaces) {
			superseded = append(superseded, old)
		}
	}
	return superseded
}
