package track

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/platform"
)

// This file is about other programs' routes to our prefixes. They are never touched, but one
// that the kernel prefers leaves ours installed and unused.

// A rival is another program's route.
type rival struct {
	platform.Route
	ahead  bool // of ours with the same metric
	merged bool // it is one next hop of an IPv6 route, which may have ours too
	// unproven is set for a merged next hop until the attempt to delete it has shown that it is not ours.
	unproven bool
}

// noteOursBehindRivals takes in that a route of ours is listed after the rivals so far.
func (d *destination) noteOursBehindRivals(metric uint32) {
	for i, r := range d.rivals {
		if r.Metric == metric && !r.merged {
			d.rivals[i].ahead = true
		}
	}
}

// takeOutRivals enters the rivals among the next hops of an IPv6 route, and returns those that may be ours.
func (d *destination) takeOutRivals(listed platform.Route, known *destination) (hops []platform.NextHop) {
	for i, hop := range listed.Hops {
		theirs := known.isTaken(listed.Metric, hop)
		if i == 0 {
			theirs = !listed.Ours
		}
		unproven := i > 0 && !theirs && !d.isConfigured(listed.Metric, hop)
		if theirs || unproven {
			d.addMergedRival(listed.Metric, hop, unproven)
		}
		if !theirs {
			hops = append(hops, hop)
		}
	}
	return hops
}

func (d *destination) addMergedRival(metric uint32, hop platform.NextHop, unproven bool) {
	alone := platform.Route{RouteKey: d.key(metric), Hops: []platform.NextHop{hop}}
	d.rivals = append(d.rivals, rival{Route: alone, merged: true, unproven: unproven})
}

// dropUnprovenRival forgets an unproven rival with this next hop, and reports whether there was one.
func (d *destination) dropUnprovenRival(metric uint32, hop platform.NextHop) bool {
	before := len(d.rivals)
	d.rivals = slices.DeleteFunc(d.rivals, func(r rival) bool {
		return r.unproven && r.Metric == metric && hasHop(r.Hops, hop)
	})
	return len(d.rivals) < before
}

// isTaken reports whether another program has this very IPv6 next hop. The kernel would refuse
// ours, and on the way take the expiry from theirs.
func (d *destination) isTaken(metric uint32, hop platform.NextHop) bool {
	return d.isIPv6() && slices.ContainsFunc(d.rivals, func(r rival) bool {
		return r.Metric == metric && !r.unproven && hasHop(r.Hops, hop)
	})
}

// shadowOf returns the rival that beats a route, if one does.
func (d *destination) shadowOf(r *route) (rival, bool) {
	absent := !hasHop(d.hops(r.Metric), platform.NextHop{Via: r.Via})
	for _, other := range d.rivals {
		inItsPlace := d.isIPv6() && absent && other.Hops[0].Via == r.Via
		if other.Metric < r.Metric || other.Metric == r.Metric && (other.ahead || inItsPlace) {
			return other, true
		}
	}
	return rival{}, false
}

// describe words a rival as ip route does.
func (k *kernel) describe(r rival) string {
	text := r.Prefix.String()
	if r.Prefix.Bits() == 0 {
		text = "default"
	}
	if via := r.Hops[0].Via; via.IsValid() {
		text += " via " + via.String()
	}
	if link, exists := k.network.Link(r.Hops[0].Link); exists {
		text += " dev " + link.Name
	}
	return fmt.Sprintf("%s metric %d", text, r.Metric)
}

// remedy says how to mend it that a rival beats the routes of a destination.
func (d *destination) remedy() string {
	var worst uint32
	for _, r := range d.routes {
		worst = max(worst, r.Metric)
	}
	return fmt.Sprintf("have the program that keeps that route give it a metric above %d, or remove it", worst)
}

// logShadows logs the destinations whose routes have come to be shadowed, or have ceased to.
func (k *kernel) logShadows() {
	var shadowed, freed changeCount
	var first *destination
	for _, d := range k.destinations {
		before := d.shadow
		d.shadow = ""
		for _, r := range d.routes {
			if other, beaten := d.shadowOf(r); beaten {
				d.shadow = k.describe(other)
			}
		}
		switch {
		case d.shadow == before || len(d.routes) == 0:
		case d.shadow == "":
			freed.add(d.prefix, netip.Addr{})
		default:
			shadowed.add(d.prefix, netip.Addr{})
			if shadowed.first == d.prefix {
				first = d
			}
		}
	}
	if first != nil {
		k.log.Warn("routes carry no traffic", "count", shadowed.count, "first", first.prefix.String(),
			"reason", "shadowed by "+first.shadow, "remedy", first.remedy())
	}
	if freed.count > 0 {
		k.log.Info("another program's route no longer beats ours", "count", freed.count, "first", freed.first.String())
	}
}
