package gateways

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/platform"
)

// choose returns the gateway on an uplink of the default route with the lowest metric, in any table.
// Among equals the present one stays.
func choose(routes []platform.Route, c *config.Config, name config.Uplink, u *uplink) (gateway netip.Addr) {
	var lowest uint32
	for _, r := range routes {
		if r.Prefix.Bits() != 0 || r.Prefix.Addr().Is6() != name.IPv6 {
			continue
		}
		for i, hop := range r.Hops {
			if hop.Link != u.link.Index || !hop.Via.IsValid() || mayBeOurs(r, i, c, name) {
				continue
			}
			if !gateway.IsValid() || r.Metric < lowest || r.Metric == lowest && hop.Via == u.gateway {
				gateway = hop.Via
				lowest = r.Metric
			}
		}
	}
	return gateway
}

// mayBeOurs reports whether a next hop may be one that follows the uplink's gateway, and so would
// keep that alive. IPv6 tells the owner only of a route's first.
func mayBeOurs(r platform.Route, hop int, c *config.Config, name config.Uplink) bool {
	if hop == 0 || !name.IPv6 {
		return r.Ours
	}
	return slices.ContainsFunc(c.Routes, func(ours *config.Route) bool {
		isDefault := ours.Prefix.Bits() <= 0
		sameMetric := cmp.Or(ours.Metric, config.DefaultIPv6Metric) == r.Metric
		return isDefault && sameMetric && slices.Contains(ours.Uplinks(), name)
	})
}
