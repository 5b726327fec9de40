package track

import (
	"cmp"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A place is a prefix in a table. The routes of one place compete by their metrics.
type place struct {
	prefix netip.Prefix
	table  uint32
}

// A destination is all that is known of one place.
type destination struct {
	place
	routes []*route
	// installed has one route for each metric. In IPv6 a listing may add another program's next hops,
	// which only the attempt to delete them tells from ours.
	installed []platform.Route
	rivals    []rival

	changedAt int    // the number of the last listing that had begun when we last changed it
	refusal   error  // why the last change failed
	shadow    string // as it was last logged
}

func (d *destination) key(metric uint32) platform.RouteKey {
	return platform.RouteKey{Prefix: d.prefix, Table: d.table, Metric: metric}
}

func (d *destination) isIPv6() bool { return d.prefix.Addr().Is6() }

// hops returns the next hops that are installed with a metric.
func (d *destination) hops(metric uint32) []platform.NextHop {
	for _, r := range d.installed {
		if r.Metric == metric {
			return r.Hops
		}
	}
	return nil
}

func (d *destination) setHops(metric uint32, hops []platform.NextHop) {
	d.installed = slices.DeleteFunc(d.installed, func(r platform.Route) bool { return r.Metric == metric })
	if len(hops) > 0 {
		d.installed = append(d.installed, platform.Route{RouteKey: d.key(metric), Hops: hops})
	}
}

// metrics returns those that are configured, and then those that are only installed.
func (d *destination) metrics() (all []uint32) {
	for _, r := range d.routes {
		if !slices.Contains(all, r.Metric) {
			all = append(all, r.Metric)
		}
	}
	for _, r := range d.installed {
		if !slices.Contains(all, r.Metric) {
			all = append(all, r.Metric)
		}
	}
	return all
}

func (k *kernel) destinationAt(p place) *destination {
	if k.destinations[p] == nil {
		k.destinations[p] = &destination{place: p}
	}
	return k.destinations[p]
}

// group gives each wanted route to its destination, which depends on its VRF's table.
func (k *kernel) group() {
	for p, d := range k.destinations {
		if len(d.routes)+len(d.installed)+len(d.rivals) == 0 {
			delete(k.destinations, p)
		}
		d.routes = nil
	}
	k.dependents = map[*gate][]*destination{}
	for _, r := range k.wanted.routes {
		table, ok := k.tableOf(r)
		if !ok || r.AwaitsGateway() {
			continue
		}
		d := k.destinationAt(place{r.Prefix, table})
		d.routes = append(d.routes, r)
		k.dependents[r.gate] = append(k.dependents[r.gate], d)
	}
}

// tableOf returns a route's table, unless the VRF that it names is absent.
func (k *kernel) tableOf(r *route) (table uint32, ok bool) {
	vrf, _ := k.network.LinkByName(r.VRF)
	if r.VRF == "" {
		link, _ := k.network.LinkByName(r.Interface)
		vrf, _ = k.network.Link(link.VRF)
	}
	return cmp.Or(r.Table, vrf.Table, unix.RT_TABLE_MAIN), r.VRF == "" || vrf.Table != 0
}

func (d *destination) isConfigured(metric uint32, hop platform.NextHop) bool {
	return slices.ContainsFunc(d.routes, func(r *route) bool { return r.Metric == metric && r.Via == hop.Via })
}
