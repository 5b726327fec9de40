package track

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform"
)

// This file works out how a destination has to change.

// A change takes the route with one metric from some next hops to others.
type change struct {
	*destination
	metric   uint32
	from, to []platform.NextHop
	// unlisted are deleted first, in case they are there though no listing had them.
	unlisted []platform.NextHop
	// partial is set if a next hop has to go before it can come back with another weight or src.
	partial bool
}

// A judgement is a configured route's way, and what is to become of it.
type judgement struct {
	*route
	way
	decision
}

func (k *kernel) judge(r *route, installed []platform.NextHop) judgement {
	j := judgement{route: r, way: k.resolve(r, installed)}
	switch {
	case k.stopping && r.OnStop == config.KeepAtStop:
		j.decision = asIs
	case k.stopping:
		j.decision = out
	case r.gate == nil:
		j.decision = in
	default:
		probe := func() decision { return k.prober.ofHop(r.gate, r.Via, j.link) }
		j.decision = r.gate.decide(j.present, r.OnAdminDown, probe)
	}
	if j.decision != out && k.hindrance(r, j.way) != "" {
		j.decision = out
	}
	return j
}

// appendChanges appends the changes that a destination needs.
func (k *kernel) appendChanges(changes []*change, d *destination) []*change {
	if len(d.routes) > 0 && !k.listed[d.prefix] {
		return changes // it may have routes that we know nothing of
	}
	d.refusal = nil
	for _, metric := range d.metrics() {
		c := k.changeOf(d, metric)
		if len(c.unlisted) > 0 || !c.sameRoute(c.from, c.to) {
			changes = append(changes, c)
		}
	}
	return changes
}

func (k *kernel) changeOf(d *destination, metric uint32) *change {
	c := &change{destination: d, metric: metric, from: d.hops(metric)}
	var judgements []judgement
	for _, r := range d.routes {
		if r.Metric == metric {
			judgements = append(judgements, k.judge(r, c.from))
		}
	}
	for _, j := range judgements {
		if j.wants(j.present) && !hasHop(c.to, j.hop) && !d.isTaken(metric, j.hop) {
			c.to = append(c.to, j.hop)
		}
	}
	for _, hop := range c.from {
		configured := slices.ContainsFunc(judgements, func(j judgement) bool { return sameHop(j.pattern, hop) })
		if !configured && k.isAwaited(hop) {
			c.to = append(c.to, hop)
			k.holding = true
		}
	}
	c.findUnlisted(judgements)
	if d.isIPv6() {
		c.leaveOutAltered()
	} else {
		c.to = withOneSource(c.to)
	}
	return c
}

// findAwaited notes the gateways of the routes that are not installed, and whose sessions have yet
// to decide. If a next hop with such a gateway is left over, as under another metric, the last
// agent has seen it work. It stays until its successor may come, so that there is no gap.
func (k *kernel) findAwaited() {
	k.awaited = map[platform.NextHop]bool{}
	k.holding = false
	for _, d := range k.destinations {
		for _, r := range d.routes {
			if k.stopping || r.gate == nil || r.gate.verdict == status.Usable || r.gate.verdict == status.Failed {
				continue
			}
			j := k.judge(r, d.hops(r.Metric))
			if j.decision == asIs && !j.present {
				k.awaited[gatewayOf(j.hop)] = true
			}
		}
	}
}

func (k *kernel) isAwaited(hop platform.NextHop) bool {
	return !k.stopping && (k.awaited[gatewayOf(hop)] || k.listingIsOld)
}

// gatewayOf returns what tells a next hop from those of other sessions.
func gatewayOf(hop platform.NextHop) platform.NextHop {
	if hop.Via.IsValid() {
		return platform.NextHop{Via: hop.Via}
	}
	return platform.NextHop{Link: hop.Link}
}

// findUnlisted sees to it that no removal depends on a listing being whole. An IPv6 next hop is
// deleted by itself. An IPv4 route is deleted by its first, which may be any.
func (c *change) findUnlisted(judgements []judgement) {
	decided := slices.ContainsFunc(judgements, func(j judgement) bool { return j.decision != asIs })
	for _, j := range judgements {
		mayLurk := len(c.from) == 0 && decided
		if c.isIPv6() {
			mayLurk = j.decision == out && !j.present
		}
		findable := j.Interface == "" || j.link.Index != 0
		if mayLurk && !j.deleted && findable && !c.wouldHitAnother(j.pattern) {
			c.unlisted = append(c.unlisted, j.pattern)
		}
		j.deleted = !j.wants(j.present) && (j.deleted || j.present || mayLurk)
	}
}

// wouldHitAnother reports whether a request to delete a next hop may match one that is to stay.
func (c *change) wouldHitAnother(pattern platform.NextHop) bool {
	matches := func(hop platform.NextHop) bool {
		return sameHop(pattern, hop) || !pattern.Via.IsValid() && pattern.Link == hop.Link
	}
	if c.metric != 0 {
		return slices.ContainsFunc(c.from, matches)
	}
	// In such a request the metric 0 stands for any.
	isInstalled := func(r platform.Route) bool { return slices.ContainsFunc(r.Hops, matches) }
	mayCome := func(r *route) bool { return r.Metric != 0 && (r.Via == pattern.Via || !pattern.Via.IsValid()) }
	return slices.ContainsFunc(c.installed, isInstalled) || slices.ContainsFunc(c.routes, mayCome)
}

// leaveOutAltered is for IPv6, where a next hop cannot be there twice.
func (c *change) leaveOutAltered() {
	alone := len(c.from) == 1 && len(c.to) == 1
	c.to = slices.DeleteFunc(c.to, func(hop platform.NextHop) bool {
		at := indexOfHop(c.from, hop)
		altered := at >= 0 && (c.from[at].Source != hop.Source || !alone && c.from[at].Weight != hop.Weight)
		c.partial = c.partial || altered
		return altered
	})
}

// withOneSource returns the next hops as an IPv4 route has them: the first src that any has is the first's.
func withOneSource(hops []platform.NextHop) []platform.NextHop {
	var source netip.Addr
	for i := range hops {
		source = cmp.Or(source, hops[i].Source)
		hops[i].Source = netip.Addr{}
	}
	if len(hops) > 0 {
		hops[0].Source = source
	}
	return hops
}

// sameRoute reports whether two lists of next hops forward alike.
func (d *destination) sameRoute(a, b []platform.NextHop) bool {
	if len(a) != len(b) || len(a) > 0 && !d.isIPv6() && a[0].Source != b[0].Source {
		return false
	}
	return !slices.ContainsFunc(a, func(hop platform.NextHop) bool {
		at := indexOfHop(b, hop)
		return at < 0 || len(a) > 1 && b[at].Weight != hop.Weight
	})
}
