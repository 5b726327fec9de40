package track

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A destination is one kernel route: the configured next hops that share a key.
type destination struct {
	key    platform.RouteKey
	routes []route
}

// kernel makes the kernel's tables follow what is wanted.
type kernel struct {
	router  Router
	network Network
	prober  prober
	log     *slog.Logger

	wanted       wanted
	destinations map[platform.RouteKey]*destination // replaced, never changed
	dependents   map[*gate][]*destination

	routes    map[platform.RouteKey][]platform.NextHop // ours, as installed
	rules     map[platform.Rule]bool
	refusals  map[platform.RouteKey]error // why the last change of a route failed
	complaint string                      // the last error logged

	// To list our routes, the kernel walks all of its own. So they are read again only
	// when they are no longer trusted, or one of their links was flushed.
	trusted bool
	readAt  time.Time
	links   map[int]bool // that our routes may have been on since
}

func newKernel(router Router, network Network, log *slog.Logger) *kernel {
	return &kernel{
		router:  router,
		network: network,
		prober:  prober{network: network, targets: map[platform.NeighborKey]*probeTarget{}},
		log:     log,
		routes:  map[platform.RouteKey][]platform.NextHop{},
		links:   map[int]bool{},
	}
}

// follow acts on gates that moved.
func (k *kernel) follow(moved []*gate) error {
	if len(moved) == 0 {
		return nil
	}
	var changes []platform.RouteChange
	seen := map[*destination]bool{}
	for _, g := range moved {
		for _, d := range k.dependents[g] {
			if !seen[d] {
				seen[d] = true
				changes = k.appendChange(changes, d)
			}
		}
	}
	return errors.Join(k.applyRoutes(changes), k.applyRules(false))
}

// group sorts the wanted routes by key, which depends on their VRFs' tables.
func (k *kernel) group() map[platform.RouteKey]*destination {
	k.destinations = map[platform.RouteKey]*destination{}
	k.dependents = map[*gate][]*destination{}
	k.refusals = nil // the audit that follows meets those that still hold
	for _, r := range k.wanted.routes {
		table, ok := k.tableOf(r)
		if !ok {
			continue
		}
		key := platform.RouteKey{Prefix: r.Prefix, Table: table, Metric: r.Metric}
		d := k.destinations[key]
		if d == nil {
			d = &destination{key: key}
			k.destinations[key] = d
		}
		d.routes = append(d.routes, r)
		k.dependents[r.gate] = append(k.dependents[r.gate], d)
	}
	return k.destinations
}

// tableOf returns a route's table, unless the VRF that it names is absent.
func (k *kernel) tableOf(r route) (table uint32, ok bool) {
	vrf, _ := k.network.LinkByName(r.VRF)
	if r.VRF == "" {
		link, _ := k.network.LinkByName(r.Interface)
		vrf, _ = k.network.Link(link.VRF)
	}
	return cmp.Or(r.Table, vrf.Table, unix.RT_TABLE_MAIN), r.VRF == "" || vrf.Table != 0
}

// mayHaveLostRoutes reports whether the kernel may have removed some of ours without a word.
func (k *kernel) mayHaveLostRoutes() bool {
	for link := range k.links {
		if !k.network.FlushedAt(link).Before(k.readAt) {
			return true
		}
	}
	return false
}

// readRoutes subscribes to the wanted routes and rules, and then reads our routes.
func (k *kernel) readRoutes() error {
	k.trusted = false
	var prefixes []netip.Prefix
	for _, r := range k.wanted.routes {
		prefixes = append(prefixes, r.Prefix)
	}
	if err := k.router.FollowOnly(prefixes, len(k.wanted.rules) > 0); err != nil {
		return err
	}
	k.readAt = time.Now()
	routes, err := k.router.Routes()
	if err != nil {
		return err
	}
	k.routes = routes
	k.trusted = true
	clear(k.links)
	for _, hops := range routes {
		k.noteLinks(hops)
	}
	return nil
}

// noteLinks notes each link that installed next hops may be on.
func (k *kernel) noteLinks(hops []platform.NextHop) {
	for _, hop := range hops {
		if hop.Link != 0 {
			k.links[hop.Link] = true
			continue
		}
		for a := range k.network.Facing(hop.Via) {
			k.links[a.Link] = true
		}
	}
}

// audit mends every difference between the kernel's tables and what is wanted, as last grouped.
func (k *kernel) audit() error {
	if !k.trusted || k.mayHaveLostRoutes() {
		if err := k.readRoutes(); err != nil {
			return err
		}
	}
	rules, err := k.router.Rules()
	if err != nil {
		return err
	}
	k.rules = rules
	k.prober.forgetGates()

	var changes []platform.RouteChange
	for _, d := range k.destinations {
		changes = k.appendChange(changes, d)
	}
	for key, installed := range k.routes {
		if k.destinations[key] == nil {
			changes = append(changes, platform.RouteChange{RouteKey: key, Installed: installed})
		}
	}
	return errors.Join(k.applyRoutes(changes), k.applyRules(true))
}

// clear removes all our routes and rules.
func (k *kernel) clear() error {
	k.wanted = wanted{}
	k.trusted = false
	k.group()
	return k.audit()
}

// applyRules sets the rules that the gates want. Unless it is thorough, it trusts that
// the kernel's are as we left them.
func (k *kernel) applyRules(thorough bool) error {
	var list []platform.Rule
	wanted := map[platform.Rule]bool{}
	for _, r := range k.wanted.rules {
		if r.gate.wants(k.rules[r.Rule], r.onAdminDown, func() liveness { return k.prober.ofSession(r.gate) }) {
			list = append(list, r.Rule)
			wanted[r.Rule] = true
		}
	}
	if maps.Equal(wanted, k.rules) && (!thorough || len(wanted) == 0) {
		return nil
	}
	if err := k.router.SetRules(list); err != nil {
		return err // an audit follows, which reads what became of them
	}
	k.rules = wanted
	return nil
}

// complain logs an error, unless it is nil or the same as the last.
func (k *kernel) complain(err error) {
	if err == nil {
		k.complaint = ""
		return
	}
	if err.Error() != k.complaint {
		k.complaint = err.Error()
		k.log.Warn("the kernel refuses a route or rule, which will be tried again", "error", err)
	}
}
