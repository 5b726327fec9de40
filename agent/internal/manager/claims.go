package manager

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A claim is one client's wish for a session. Its request never changes: a client
// that wants something else makes another claim in its place.
type claim struct {
	plan.Request
	// notify is nil if the client does not listen, or has gone.
	notify func(status.Report)
	told   status.Report
	// linger is set while the client has gone and may return, and ends the claim.
	linger alarm
	ended  bool // it goes when its peer is reconciled
	// abandoned says that its client has ended, and no longer forwards what the peer sends.
	abandoned bool
}

func (c *claim) path() hal.Path { return c.Entry.Path }

func requestsOf(claims []*claim) []*plan.Request {
	requests := make([]*plan.Request, len(claims))
	for i, c := range claims {
		requests[i] = &c.Request
	}
	return requests
}

// tell passes a report on if it is news.
func (c *claim) tell(r status.Report) {
	if r == c.told {
		return
	}
	c.told = r
	if c.notify != nil {
		c.notify(r)
	}
}

func (m *Manager) addClaim(request plan.Request, notify func(status.Report)) *claim {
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
	notify  func(K, status.Report)

	// These belong to the loop.
	held    map[K]*claim
	dropped []*claim // which may still linger, oldest first
}

// NewClaims returns an empty set. Notify, unless nil, gets a report for each new claim
// and then each change. The loop calls it, so it must not block or call the manager.
func NewClaims[K comparable](m *Manager, notify func(K, status.Report)) *Claims[K] {
	return &Claims[K]{manager: m, notify: notify, held: map[K]*claim{}}
}

// Replace makes wanted the whole set, and leaves alone the claims that are the same.
// The caller must not change wanted afterwards.
func (s *Claims[K]) Replace(wanted map[K]plan.Request) {
	s.manager.post(func() {
		for key := range s.held {
			if _, ok := wanted[key]; !ok {
				s.drop(key, 0)
			}
		}
		for key, request := range wanted {
			old := s.held[key]
			if old == nil || !old.Equal(request) {
				s.put(key, request)
			}
		}
	})
}

// Put makes one claim, in place of any that has its key. A report always follows.
func (s *Claims[K]) Put(key K, request plan.Request) {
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

// Abandon is Close for a client that has ended, and taken its routes with it. A session that is left
// without claims tells its peer Down, since AdminDown would leave the peer's routes in place. One that
// sets the C bit has promised to outlast its clients (RFC 5882 §4.3.1), and is kept for grace.
func (s *Claims[K]) Abandon(grace time.Duration) {
	s.manager.post(func() {
		for key, c := range s.held {
			c.abandoned = true
			s.drop(key, grace)
		}
		for _, c := range s.dropped {
			independent := c.told.Status != nil && c.told.Status.Config.Independent
			c.abandoned = true
			if c.linger.isSet() && !independent {
				s.manager.endClaim(c, 0)
			}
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
		if e == nil || !slices.Contains(e.claims, c) || e.status.Record.Standing != status.Undecided {
			return
		}
		next := *e.status
		next.Record.Standing = status.Usable
		m.commit(e, &next, causeNow(""))
	})
}

// Latest returns a claim's last report. Its Status is nil if there has been none.
func (s *Claims[K]) Latest(key K) status.Report {
	latest := make(chan status.Report, 1)
	s.manager.post(func() {
		var r status.Report
		if c := s.held[key]; c != nil {
			r = c.told
		}
		latest <- r
	})
	select {
	case r := <-latest:
		return r
	case <-s.manager.done:
		return status.Report{}
	}
}

func (s *Claims[K]) put(key K, request plan.Request) {
	s.drop(key, 0)
	var notify func(status.Report)
	if s.notify != nil {
		notify = func(r status.Report) { s.notify(key, r) }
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
			if old.Origin == plan.ByHandover {
				present := c.Origin == plan.Dynamic && !c.linger.isSet()
				// Another client may return before the one whose profile has the session's keys.
				return present && (old.Entry.Profile == "" || old.Entry.Profile == c.Entry.Profile)
			}
			return c.Origin == old.Origin && !c.linger.isSet() && old.Client == c.Client
		}
		later := claims[i+1:]
		if old.Origin == plan.ByHandover {
			later = claims // a survivor can turn up after its client
		}
		if slices.ContainsFunc(later, replaces) {
			superseded = append(superseded, old)
		}
	}
	return superseded
}
