package track

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// This file tells what came and went. It leaves the words to the reader, so that no failover waits for them.

// maxMoves is how many may wait for the reader: every route going and coming.
const maxMoves = 1 << 19

const (
	whyUnconfigured = "it is no longer configured"
	whyLost         = "the kernel or another program removed it"
)

// A Move is a next hop or a rule that entered the kernel or left it.
type Move struct {
	At        time.Time
	Installed bool
	Why       string
	// Session and Name are those of the session that it follows. Without one, the peer is its gateway.
	Session hal.Path
	Name    string

	Rule *platform.Rule // nil for a next hop
	key  platform.RouteKey
	via  netip.Addr
	link string
}

// String words the next hop or the rule as ip does.
func (m *Move) String() string {
	if r := m.Rule; r != nil {
		rule := config.Rule{
			Priority: r.Priority, From: r.From, To: r.To, Input: r.Input, Output: r.Output, Mark: r.Mark,
			Table: r.Table,
		}
		return rule.String()
	}
	route := config.Route{Prefix: m.key.Prefix, Via: m.via, Interface: m.link, Metric: m.key.Metric}
	if m.key.Table != unix.RT_TABLE_MAIN {
		route.Table = m.key.Table
	}
	return route.String()
}

// Moves has what came and went, for one reader.
func (t *Tracker) Moves() *queue.Queue[Move] { return t.kernel.moves }

// follows enters the gate that decided a move, which is nil for a next hop that is always there.
func (m *Move) follows(g *gate, policy config.AdminDownPolicy) {
	if g != nil {
		m.Session = g.path
		m.Name = g.name
	}
	switch {
	case m.Installed && g == nil:
		m.Why = "it follows no session"
	case m.Installed && g.verdict == status.Usable:
		m.Why = "its session is Up"
	case m.Installed:
		m.Why = "its session is shut down, which is no failure"
	case g.obstacle(policy) != "":
		m.Why = g.obstacle(policy)
	case g.lastObstacle(policy) != notYet:
		m.Why = g.lastObstacle(policy)
	default:
		m.Why = "its interface, its address or its settings have changed"
	}
}

// moveOf returns the move of one next hop, and whether that is configured.
func (k *kernel) moveOf(d *destination, metric uint32, hop platform.NextHop, installed bool) (Move, bool) {
	link, _ := k.network.Link(hop.Link)
	m := Move{
		Installed: installed, Why: whyUnconfigured, Session: hal.Path{Peer: hop.Via, Interface: link.Name},
		key: d.key(metric), via: hop.Via, link: link.Name,
	}
	at := slices.IndexFunc(d.routes, func(r *route) bool {
		named, exists := k.network.LinkByName(r.Interface)
		return r.Metric == metric && r.Via == hop.Via && (!exists || named.Index == hop.Link)
	})
	if at >= 0 {
		m.follows(d.routes[at].gate, d.routes[at].OnAdminDown)
	}
	return m, at >= 0
}

func (k *kernel) put(m Move, at time.Time) {
	m.At = at
	if k.stopping {
		m.Why = "the agent stops"
	}
	k.moves.Put(m) // the reader takes them faster than the kernel makes them
}

// noteMoves follows a change, before that is entered into its destination.
func (k *kernel) noteMoves(c *change, now time.Time) {
	for _, hop := range c.from {
		if !hasHop(c.to, hop) {
			m, _ := k.moveOf(c.destination, c.metric, hop, false)
			k.put(m, now)
		}
	}
	for _, hop := range c.to {
		if !hasHop(c.hops(c.metric), hop) {
			m, _ := k.moveOf(c.destination, c.metric, hop, true)
			k.put(m, now)
		}
	}
}

// noteLostHops follows a listing, given what was known to be installed before it.
func (k *kernel) noteLostHops(d *destination, known []platform.Route, at time.Time) {
	for _, r := range known {
		for _, hop := range r.Hops {
			if hasHop(d.hops(r.Metric), hop) {
				continue
			}
			m, configured := k.moveOf(d, r.Metric, hop, false)
			if configured {
				m.Why = whyLost
				k.put(m, at)
			}
		}
	}
}

func (k *kernel) moveOfRule(moved platform.Rule, installed bool) Move {
	m := Move{Installed: installed, Why: whyUnconfigured, Rule: &moved}
	at, configured := k.wanted.ruleAt[moved]
	if configured {
		m.follows(k.wanted.rules[at].gate, k.wanted.rules[at].configured.OnAdminDown)
	}
	return m
}

// moveRulesTo follows a change of ours.
func (k *kernel) moveRulesTo(next map[platform.Rule]bool) {
	now := time.Now()
	for r := range k.rules {
		if !next[r] {
			k.put(k.moveOfRule(r, false), now)
		}
	}
	for r := range next {
		if !k.rules[r] {
			k.put(k.moveOfRule(r, true), now)
		}
	}
	k.rules = next
}

// noteLostRules follows a listing, before that takes the place of k.rules.
func (k *kernel) noteLostRules(listed map[platform.Rule]bool) {
	for r := range k.rules {
		if !listed[r] {
			m := k.moveOfRule(r, false)
			m.Why = whyLost
			k.put(m, time.Now())
		}
	}
}
