package config

import (
	"cmp"
	"net/netip"
	"slices"
)

// An Uplink is an interface and an address family, for which another program may keep a default route.
type Uplink struct {
	Interface string
	IPv6      bool
}

// Uplinks returns those from which a route with via: dhcp may take its gateway, the best first.
func (r *Route) Uplinks() []Uplink {
	if !r.DHCP {
		return nil
	}
	family := cmp.Or(r.written.Prefix.Addr(), r.Source, r.written.Request.Path.Local)
	if family.IsValid() {
		return []Uplink{{r.Interface, family.Is6()}}
	}
	return []Uplink{{r.Interface, false}, {r.Interface, true}}
}

// WithGateways returns c with a gateway for each route with via: dhcp whose uplink has one.
func (c *Config) WithGateways(gateways map[Uplink]netip.Addr) *Config {
	if len(gateways) == 0 {
		return c
	}
	with := *c
	with.Routes = slices.Clone(c.Routes)
	for i, r := range c.Routes {
		uplinks := r.Uplinks()
		best := slices.IndexFunc(uplinks, func(u Uplink) bool { return gateways[u].IsValid() })
		if best < 0 {
			continue
		}
		found := *r.written
		found.Via = gateways[uplinks[best]]
		if errs := found.finish(c); len(errs) == 0 { // or else the gateway is of no use to it
			with.Routes[i] = &found
		}
	}
	with.findNextHops()
	with.Warnings = c.Warnings
	return &with
}
