package track

import (
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A destination is one kernel route: the configured next hops that share a key.
type destination struct {
	key    platform.RouteKey
	routes []route
}

// kernel is what the Tracker's goroutine knows and does.
type kernel struct {
	router  *platform.Router
	network *platform.Network
	log     *slog.Logger

	plan       plan
	dependents map[*gate][]*destination
	routes     map[platform.RouteKey][]platform.NextHop // ours, as installed
	rules      map[platform.Rule]bool
	complaint  string // the last error logged
}

func (k *kernel) planned() bool { return len(k.plan.routes)+len(k.plan.rules) > 0 }

// follow acts on gates that moved, and reports whether the kernel obliged.
func (k *kernel) follow(moved []*gate) bool {
	if len(moved) == 0 {
		return true
	}
	var changes []platform.RouteChange
	seen := map[*destination]bool{}
	for _, g := range moved {
		for _, d := range k.dependents[g] {
			if !seen[d] {
				seen[d], changes = true, k.compare(d, changes)
			}
		}
	}
	return k.outcome(errors.Join(k.apply(changes), k.applyRules()))
}

// audit takes a new plan unless that is nil, reads the kernel's tables and mends
// every difference. It passes the keys in use to watch before it reads.
func (k *kernel) audit(next *plan, watch func(map[platform.RouteKey]*destination)) bool {
	if next != nil {
		k.plan = *next
	}
	destinations := k.group()
	if watch != nil {
		watch(destinations)
	}
	var routesErr, rulesErr error
	k.routes, routesErr = k.router.Routes()
	k.rules, rulesErr = k.router.Rules()
	if err := errors.Join(routesErr, rulesErr); err != nil {
		return k.outcome(err)
	}
	var changes []platform.RouteChange
	for _, d := range destinations {
		changes = k.compare(d, changes)
	}
	for key, installed := range k.routes {
		if destinations[key] == nil {
			changes = append(changes, platform.RouteChange{RouteKey: key, Installed: installed})
		}
	}
	return k.outcome(errors.Join(k.apply(changes), k.applyRules()))
}

// group sorts the plan's routes by key, which depends on their VRFs' tables.
func (k *kernel) group() map[platform.RouteKey]*destination {
	destinations := map[platform.RouteKey]*destination{}
	k.dependents = map[*gate][]*destination{}
	for _, r := range k.plan.routes {
		vrf, found := k.network.LinkByName(r.VRF)
		if r.VRF == "" {
			link, _ := k.network.LinkByName(r.Interface)
			vrf, _ = k.network.Link(link.VRF)
		} else if !found || vrf.Table == 0 {
			continue
		}
		key := platform.RouteKey{Prefix: r.Prefix, Table: cmp.Or(r.Table, vrf.Table, unix.RT_TABLE_MAIN), Metric: r.Metric}
		if destinations[key] == nil {
			destinations[key] = &destination{key: key}
		}
		d := destinations[key]
		d.routes, k.dependents[r.gate] = append(d.routes, r), append(k.dependents[r.gate], d)
	}
	return destinations
}

// wants tells whether what follows g belongs in the kernel. Until its session
// has a verdict it stays as it is, so that a restart withdraws nothing.
func (g *gate) wants(present bool) bool {
	return g == nil || g.state.verdict == manager.Usable || g.state.verdict == manager.Undecided && present
}

// compare appends the change that d needs, if any.
func (k *kernel) compare(d *destination, changes []platform.RouteChange) []platform.RouteChange {
	installed := k.routes[d.key]
	var hops []platform.NextHop
	kept := 0
	for _, r := range d.routes {
		if !r.gate.wants(true) {
			continue
		}
		hop, reachable := k.nextHop(r)
		same := func(o platform.NextHop) bool {
			return o.Via == hop.Via && (hop.Link == 0 || o.Link == 0 || o.Link == hop.Link)
		}
		present := slices.ContainsFunc(installed, same)
		if reachable && r.gate.wants(present) && !slices.ContainsFunc(hops, same) {
			if hops = append(hops, hop); present {
				kept++
			}
		}
	}
	if kept == len(hops) && kept == len(installed) {
		return changes
	}
	return append(changes, platform.RouteChange{RouteKey: d.key, Hops: hops, Installed: installed})
}

// nextHop resolves a route's interface. A hop that the kernel would refuse is
// left out, since it would take its siblings with it.
func (k *kernel) nextHop(r route) (hop platform.NextHop, reachable bool) {
	hop.Via = r.Via
	name, adjacent := r.Interface, r.gate != nil && r.Request.Path.Peer == r.Via && !r.Request.Path.Multihop
	if adjacent && name == "" {
		name = r.gate.state.foundOn
	}
	link, found := k.network.LinkByName(name)
	if !found {
		return hop, r.Interface == "" && k.onLink(r)
	}
	hop.Link, hop.OnLink = link.Index, adjacent && !r.Via.IsLinkLocalUnicast()
	for a := range k.network.Facing(r.Via) {
		hop.OnLink = hop.OnLink && a.Link != link.Index
	}
	return hop, link.Enabled
}

// onLink reports whether a next hop without an interface is on a connected network.
func (k *kernel) onLink(r route) bool {
	for a := range k.network.Facing(r.Via) {
		if link, _ := k.network.Link(a.Link); link.Enabled {
			return true
		}
	}
	vrf, _ := k.network.LinkByName(r.VRF)
	hop, err := k.network.Lookup(r.Via, netip.Addr{}, vrf.Index)
	return err == nil && !hop.Gateway.IsValid()
}

// apply makes changes, and returns the error of the lowest prefix that failed.
func (k *kernel) apply(changes []platform.RouteChange) error {
	var first refusal
	var withdrawn, installed []netip.Prefix
	defer func() {
		k.report("routes withdrawn", withdrawn)
		k.report("routes installed", installed)
	}()
	for i, err := range k.router.Change(changes) {
		switch c := changes[i]; {
		case len(c.Hops) == 0 && (err == nil || errors.Is(err, unix.ESRCH)):
			delete(k.routes, c.RouteKey)
			withdrawn = append(withdrawn, c.Prefix)
		case err == nil:
			k.routes[c.RouteKey], installed = c.Hops, append(installed, c.Prefix)
		case first.err == nil || c.Prefix.Compare(first.key.Prefix) < 0:
			first = refusal{c.RouteKey, err}
		}
	}
	if first.err == nil {
		return nil
	}
	return first
}

// report logs one line for any number of routes.
func (k *kernel) report(message string, prefixes []netip.Prefix) {
	if len(prefixes) > 0 {
		k.log.Info(message, "count", len(prefixes), "first", slices.MinFunc(prefixes, netip.Prefix.Compare).String())
	}
}

type refusal struct {
	key platform.RouteKey
	err error
}

func (r refusal) Error() string {
	if errors.Is(r.err, unix.EEXIST) {
		return "route " + r.key.Prefix.String() + ": another program has a route with this prefix and metric, which is left alone"
	}
	return "route " + r.key.Prefix.String() + ": " + r.err.Error()
}

func (k *kernel) applyRules() (err error) {
	wanted := map[platform.Rule]bool{}
	for _, r := range k.plan.rules {
		wanted[r.Rule] = wanted[r.Rule] || r.gate.wants(k.rules[r.Rule])
	}
	for r := range k.rules {
		if !wanted[r] {
			delete(k.rules, r)
			err = errors.Join(err, k.router.SetRule(r, false))
		}
	}
	for r, want := range wanted {
		if want && !k.rules[r] {
			added := k.router.SetRule(r, true)
			if err = errors.Join(err, added); added == nil {
				k.rules[r] = true
			}
		}
	}
	return err
}

// outcome logs an error unless it is the same as the last, and reports success.
func (k *kernel) outcome(err error) bool {
	if err == nil {
		k.complaint = ""
	} else if err.Error() != k.complaint {
		k.complaint = err.Error()
		k.log.Warn("the kernel refuses a route or rule, which will be tried again", "error", err)
	}
	return err == nil
}

func kernelRule(r *config.Rule) platform.Rule {
	selective := func(p netip.Prefix) netip.Prefix {
		if p.Bits() == 0 {
			return netip.Prefix{}
		}
		return p
	}
	return platform.Rule{
		IPv6: r.IPv6(), Priority: r.Priority, Table: r.Table, From: selective(r.From), To: selective(r.To),
		Input: r.Input, Output: r.Output, Mark: r.Mark, MarkMask: r.MarkMask,
	}
}

// Cleanup removes the routes and rules that a dead agent left.
func Cleanup(network *platform.Network, log *slog.Logger) error {
	router, err := platform.OpenRouter(func(platform.RouteKey) {})
	if err != nil {
		return err
	}
	defer router.Close()
	if k := (&kernel{router: router, network: network, log: log}); !k.audit(&plan{}, nil) {
		return errors.New(k.complaint)
	}
	return nil
}
