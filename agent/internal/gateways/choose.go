package gateways

import (
	"cmp"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/platform"
)

// choose returns the gateway on an uplink of the default route with the lowest metric, in any table.
// Among equals the present one stays.
func choose(routes []platform.Route, c *config.Config, name config.Uplink, u *uplink) (gateway netip.Addr,
	lowest uint32) {
	for _, r := range routes {
		if r.Prefix.Bits() != 0 || r.Prefix.Addr().Is6() != name.IPv6 {
			continue
		}
		for i, hop := range r.Hops {
			if hop.Link != u.link.Index || !hop.Via.IsValid() || mayBeOurs(r, i, c, name, u.link) {
				continue
			}
			if !gateway.IsValid() || r.Metric < lowest || r.Metric == lowest && hop.Via == u.gateway {
				gateway = hop.Via
				lowest = r.Metric
			}
		}
	}
	if !gateway.IsValid() && name.IPv6 && slices.ContainsFunc(routes, u.mayBeHiddenBy) {
		return u.gateway, u.metric
	}
	return gateway, lowest
}

// mayBeHiddenBy reports whether the gateway's route may be missing from a listing because of another.
// Linux skips the IPv6 routes that stand between two which it has merged.
func (u *uplink) mayBeHiddenBy(r platform.Route) bool {
	byLink := func(hop platform.NextHop) bool { return hop.Link == u.link.Index }
	merged := r.Prefix.Bits() == 0 && r.Prefix.Addr().Is6() && len(r.Hops) > 1
	return merged && r.Metric == u.metric && !slices.ContainsFunc(r.Hops, byLink)
}

// mayBeOurs reports whether a next hop may be one that follows the uplink's gateway, and so would
// keep that alive. IPv6 tells the owner only of a route's first.
func mayBeOurs(r platform.Route, hop int, c *config.Config, name config.Uplink, link platform.Link) bool {
	if hop == 0 || !name.IPv6 {
		return r.Ours
	}
	return slices.ContainsFunc(c.Routes, func(ours *config.Route) bool {
		isDefault := ours.Prefix.Bits() <= 0
		sameMetric := cmp.Or(ours.Metric, config.DefaultIPv6Metric) == r.Metric
		inLinksTable := (link.VRF == 0) == (r.Table == unix.RT_TABLE_MAIN)
		sameTable := ours.Table == r.Table || ours.Table == 0 && inLinksTable
		return isDefault && sameMetric && sameTable && slices.Contains(ours.Uplinks(), name)
	})
}
