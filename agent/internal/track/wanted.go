package track

import (
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

var (
	routeClient = status.Client{Name: "route", Protocol: "STATIC"}
	ruleClient  = status.Client{Name: "rule"}
)

// A claimKey is all that a route or rule asks of its session. Those that ask the same
// share a claim.
type claimKey struct {
	client   status.Client
	path     hal.Path
	settings config.Settings
	profile  string
	holdDown time.Duration
}

func keyOf(client status.Client, target *config.Target) claimKey {
	return claimKey{client, target.Request.Path, target.Request.Settings, target.Request.Profile, target.HoldDown}
}

// claimsOf returns the claims of a configuration's routes and rules.
func claimsOf(c *config.Config) map[claimKey]plan.Request {
	claims := map[claimKey]plan.Request{}
	add := func(client status.Client, target *config.Target) {
		key := keyOf(client, target)
		if _, known := claims[key]; known || !target.Tracked() {
			return
		}
		entry := &config.Entry{Path: key.path, Settings: key.settings, Profile: key.profile}
		claims[key] = plan.Request{Client: client, Origin: plan.Follower, Entry: entry, HoldDown: key.holdDown}
	}
	for _, r := range c.Routes {
		add(routeClient, &r.Target)
	}
	for _, r := range c.Rules {
		add(ruleClient, &r.Target)
	}
	return claims
}

// wanted has a configuration's routes and rules, each with its gate.
type wanted struct {
	config *config.Config
	routes []*route
	rules  []rule
	gates  map[claimKey]*gate
	// ruleAt has each rule's index in rules.
	ruleAt map[platform.Rule]int
}

type route struct {
	*config.Route
	gate *gate // nil for a next hop that is always there
	// deleted says that our last request for this next hop was to delete it.
	// Only then is it known to be gone, since a listing may miss it.
	deleted bool
}

type rule struct {
	platform.Rule
	configured *config.Rule
	gate       *gate
}

// newWanted returns what a configuration wants. It takes over the gates of the last one
// that it still needs, since their claims go on and are not reported again.
func newWanted(c *config.Config, last wanted, vouch func(claimKey)) wanted {
	p := wanted{config: c, gates: map[claimKey]*gate{}, ruleAt: map[platform.Rule]int{}}
	gateOf := func(client status.Client, target *config.Target) *gate {
		if !target.Tracked() {
			return nil
		}
		key := keyOf(client, target)
		if p.gates[key] == nil {
			p.gates[key] = last.gates[key]
		}
		if p.gates[key] == nil {
			p.gates[key] = &gate{vouch: func() { vouch(key) }}
		}
		p.gates[key].drained = c.Drained(p.gates[key].path)
		return p.gates[key]
	}
	for _, r := range c.Routes {
		p.routes = append(p.routes, &route{Route: r, gate: gateOf(routeClient, &r.Target)})
	}
	for _, r := range c.Rules {
		p.ruleAt[kernelRule(r)] = len(p.rules)
		p.rules = append(p.rules, rule{kernelRule(r), r, gateOf(ruleClient, &r.Target)})
	}
	return p
}

func (p wanted) empty() bool { return len(p.routes)+len(p.rules) == 0 }

// prefixes returns those of the routes.
func (p wanted) prefixes() map[netip.Prefix]bool {
	prefixes := map[netip.Prefix]bool{}
	for _, r := range p.routes {
		if r.Prefix.IsValid() {
			prefixes[r.Prefix] = true
		}
	}
	return prefixes
}

// note gives gates their reports, and returns those for which that is a change.
func (p wanted) note(reports map[claimKey]status.Report) (moved []*gate) {
	for key, report := range reports {
		g := p.gates[key]
		if g == nil {
			continue
		}
		changed := g.note(report, p.config)
		if changed {
			moved = append(moved, g)
		}
	}
	return moved
}

func kernelRule(r *config.Rule) platform.Rule {
	selective := func(p netip.Prefix) netip.Prefix {
		if p.Bits() == 0 {
			return netip.Prefix{}
		}
		return p
	}
	return platform.Rule{
		IPv6:     r.IPv6(),
		Priority: r.Priority,
		Table:    r.Table,
		From:     selective(r.From),
		To:       selective(r.To),
		Input:    r.Input,
		Output:   r.Output,
		Mark:     r.Mark,
		MarkMask: r.MarkMask,
	}
}
