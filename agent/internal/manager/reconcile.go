package manager

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/explain"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	// maxClaims is how many clients one session can have.
	maxClaims = 1024
	// retryTime is the pause before a claim or a session that was refused is tried again.
	retryTime = 2 * time.Second
	// mergeTime is the pause after sessions on one path were merged.
	mergeTime = 250 * time.Millisecond
)

var (
	errTooManyClaims = fmt.Errorf("the session has its limit of %d clients", maxClaims)
	errNoGateway     = errors.New("no other program has a default route with a gateway on its interface")
)

// A peer has all claims and sessions with one address. Those with different peers never
// share anything, so the peer is the unit in which sessions are worked out.
type peer struct {
	addr     netip.Addr
	claims   []*claim // oldest first
	sessions []*entry
	changed  bool // it is in Manager.changed
}

func (m *Manager) peerOf(addr netip.Addr) *peer {
	p := m.peers[addr]
	if p == nil {
		p = &peer{addr: addr}
		m.peers[addr] = p
	}
	return p
}

// markChanged has a peer's sessions worked out again.
func (m *Manager) markChanged(p *peer) {
	if !p.changed {
		p.changed = true
		m.changed = append(m.changed, p)
	}
}

// mergeDuplicates has a peer reconciled because two of its sessions have turned out to run on
// one path. If the HAL keeps saying so of paths that look distinct here, it is asked again only
// after a pause.
func (m *Manager) mergeDuplicates(addr netip.Addr) {
	if m.mergePause.isSet() {
		m.duplicates[addr] = struct{}{}
		return
	}
	m.markChanged(m.peerOf(addr))
	m.mergePause.set(m, mergeTime, func() {
		for addr := range m.duplicates {
			m.markChanged(m.peerOf(addr))
		}
		clear(m.duplicates)
	})
}

// reconcileNext takes the peer that has waited longest. After the last, a change is in effect.
func (m *Manager) reconcileNext() {
	if len(m.changed) > 0 {
		p := m.changed[0]
		m.changed = m.changed[1:]
		p.changed = false
		m.reconcile(p)
	}
	if len(m.changed) > 0 {
		return
	}
	m.changed = nil
	m.reviewUnserved()
	for _, waiter := range m.waiters {
		waiter()
	}
	m.waiters = nil
}

// A group is a plan.Group in the manager's terms.
type group struct {
	path   hal.Path
	claims []*claim
	keeps  *entry // nil if a session has to be made
}

// reconcile works out which sessions a peer's claims call for, and applies the difference.
func (m *Manager) reconcile(p *peer) {
	p.claims = slices.DeleteFunc(p.claims, func(c *claim) bool { return c.ended })
	delete(m.unserved, p)
	if p.addr.IsUnspecified() { // see config.Entry.DHCP
		failClaims(p.claims, errNoGateway)
		return
	}
	groups := m.plan(p)
	for _, g := range groups {
		m.trim(p, g)
	}

	// Sessions go before others come, which may need their paths and discriminators.
	m.retireUnkept(p, groups)
	for _, g := range groups {
		if g.keeps != nil && !g.keeps.hasDiscriminatorOf(g) {
			m.replace(g.keeps, "its discriminator changes")
			g.keeps = nil
		}
	}
	m.clearPaths(p, groups)
	for _, g := range groups {
		m.serve(p, g)
	}
	if len(p.claims)+len(p.sessions) == 0 && !p.changed {
		delete(m.peers, p.addr)
	}
}

// plan returns the groups of a peer's claims, and notes whether they depend on the host.
func (m *Manager) plan(p *peer) (groups []*group) {
	claimOf := make(map[*plan.Request]*claim, len(p.claims))
	for _, c := range p.claims {
		claimOf[&c.Request] = c
	}
	var running []*plan.Running
	for _, e := range p.sessions {
		if e.phase != phaseLeaving {
			running = append(running, e.running())
		}
	}
	planned, askedHost := plan.For(requestsOf(p.claims), running, m.host)
	delete(m.hostDependent, p)
	if askedHost {
		m.hostDependent[p] = struct{}{}
	}
	for _, next := range planned {
		g := &group{path: next.Path}
		for _, request := range next.Requests {
			g.claims = append(g.claims, claimOf[request])
		}
		if next.Keeps != nil {
			g.keeps = m.entries[next.Keeps.Status.ID]
		}
		groups = append(groups, g)
	}
	return groups
}

// trim takes out of a group the claims whose clients have returned with new ones, and
// those past the limit.
func (m *Manager) trim(p *peer, g *group) {
	for _, c := range supersededClaims(g.claims) {
		m.endClaim(c, 0)
		g.claims = slices.DeleteFunc(g.claims, func(other *claim) bool { return other == c })
	}
	if len(g.claims) <= maxClaims {
		return
	}
	// The configuration's claims are never the ones to give way.
	slices.SortStableFunc(g.claims, func(a, b *claim) int {
		return plan.FirstIf(a.Origin != plan.Dynamic, b.Origin != plan.Dynamic)
	})
	m.refuseClaims(p, g.claims[maxClaims:], errTooManyClaims)
	g.claims = g.claims[:maxClaims]
}

func (m *Manager) retireUnkept(p *peer, groups []*group) {
	kept := make(map[*entry]bool, len(groups))
	for _, g := range groups {
		kept[g.keeps] = true
	}
	for _, e := range slices.Clone(p.sessions) {
		switch {
		case kept[e] || e.phase == phaseLeaving:
		case slices.ContainsFunc(e.claims, func(c *claim) bool { return c.abandoned }):
			m.abandon(e)
		case e.phase == phaseAdopted:
			m.retire(e, "it left the configuration while no agent ran it")
		default:
			m.retire(e, "no client asks for its path any more")
		}
	}
}

// clearPaths cuts short the goodbye of sessions whose path another is about to take,
// since the two would contradict each other.
func (m *Manager) clearPaths(p *peer, groups []*group) {
	var leaving plan.Index[*entry]
	for _, e := range p.sessions {
		if e.phase == phaseLeaving {
			leaving.Add(e.status.Path, e)
		}
	}
	for _, g := range groups {
		if g.keeps != nil && g.keeps.running().Serves(g.path) {
			continue
		}
		for _, e := range leaving.Candidates(g.path) {
			if e.phase == phaseLeaving && plan.Overlap(e.status.Path, g.path, m.host) {
				m.remove(e)
			}
		}
	}
}

// serve gives a group the session that it keeps, or a new one.
func (m *Manager) serve(p *peer, g *group) {
	if g.keeps != nil && g.keeps.phase != phaseGone {
		m.update(g.keeps, g)
		return
	}
	if err := m.create(p, g); err != nil {
		m.refuseClaims(p, g.claims, err)
	}
}

// update has a running session follow its group.
func (m *Manager) update(e *entry, g *group) {
	e.moves = 0
	oldSettings := e.settings
	sameClaims := slices.Equal(e.claims, g.claims)
	next := *e.status
	m.configure(e, g.path, g.claims, &next)
	deviceFault := followDevice(e.status, &next)
	isTimed := next.CardIsAway() // by a setting that may have changed
	if sameClaims && e.settings.Equal(oldSettings) && next.Equal(e.status) && !isTimed {
		return
	}
	reason := "enabled"
	switch {
	case e.phase == phaseAdopted:
		reason = "the configuration changed while no agent ran"
		e.enter(phaseRunning)
		m.forgetPath(next.Path)
	case next.Config.Shutdown:
		reason = explain.Shutdown(m.shutdownSource(e, &next))
	}
	m.commit(e, &next, causeNow(cmp.Or(deviceFault, reason)))
}

func (m *Manager) shutdownSource(e *entry, s *status.Status) config.Source {
	source := m.config.ShutdownSource(s.Path, s.Name, s.Profiles)
	// Of the clients, only FRR can ask for a shutdown.
	byClient := slices.ContainsFunc(e.claims, func(c *claim) bool {
		return c.Entry.Shutdown == config.On && c.Origin != plan.Static
	})
	if source == config.FromFile && byClient && s.ShutDownByClients {
		return config.FromFRR
	}
	return source
}

// refuseClaims tells claims that they have no session, and has them tried again.
func (m *Manager) refuseClaims(p *peer, claims []*claim, err error) {
	m.unserved[p] = err
	for _, c := range claims {
		if c.told.Err == nil {
			m.log.Error("a client has no session, and will get one as soon as that is possible",
				"client", c.Client.Name, "path", c.path().String(), "error", err)
		}
	}
	failClaims(claims, err)
}

func failClaims(claims []*claim, err error) {
	for _, c := range claims {
		if c.told.Err == nil {
			unserved := status.Unserved(c.path(), err, time.Now())
			c.tell(status.Report{Status: unserved, Verdict: status.Failed, Standing: status.Failed, Err: err})
		}
	}
}

// reviewUnserved publishes whether claims lack a session, and has those tried again.
func (m *Manager) reviewUnserved() {
	var first *peer
	for p := range m.unserved {
		if first == nil || p.addr.Less(first.addr) {
			first = p
		}
	}
	if first == nil {
		m.board.publishProblem(nil)
		return
	}
	m.board.publishProblem(fmt.Errorf("clients have no session with %d of their peers, such as %v: %w",
		len(m.unserved), first.addr, m.unserved[first]))
	if m.retry.isSet() {
		return
	}
	m.retry.set(m, retryTime, func() {
		for p := range m.unserved {
			m.markChanged(p)
		}
	})
}
