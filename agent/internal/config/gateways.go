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

// noGateway returns the peer of a session whose gateway is not known.
func noGateway(ipv6 bool) netip.Addr {
	if ipv6 {
		return netip.IPv6Unspecified()
	}
	return netip.IPv4Unspecified()
}

// uplinksOf returns those of an interface in the family of an address, or without one in both, the best first.
func uplinksOf(iface string, family netip.Addr) []Uplink {
	if family.IsValid() {
		return []Uplink{{iface, family.Is6()}}
	}
	return []Uplink{{iface, false}, {iface, true}}
}

// Uplinks returns those from which a route with via: dhcp may take its gateway, the best first.
func (r *Route) Uplinks() []Uplink {
	if !r.DHCP {
		return nil
	}
	return uplinksOf(r.Interface, cmp.Or(r.written.Prefix.Addr(), r.Source, r.written.Request.Path.Local))
}

func (e *Entry) uplinks() []Uplink {
	if !e.DHCP {
		return nil
	}
	return uplinksOf(e.Path.Interface, e.Path.Local)
}

// Uplinks returns all whose gateways are asked for, some of them more than once.
func (c *Config) Uplinks() (all []Uplink) {
	for _, e := range c.askingEntries() {
		all = append(all, e.uplinks()...)
	}
	for _, r := range c.Routes {
		all = append(all, r.Uplinks()...)
	}
	return all
}

// askingEntries returns the sessions with peer: dhcp, be they static or asked for by a rule or a hook.
func (c *Config) askingEntries() (all []*Entry) {
	add := func(e *Entry) {
		if e.DHCP {
			all = append(all, e)
		}
	}
	for _, e := range c.Sessions {
		add(e)
	}
	for _, r := range c.Rules {
		add(&r.Request)
	}
	for _, h := range c.Hooks {
		add(&h.Request)
	}
	return all
}

// WithoutGateway returns the interfaces on which a session or a route waits for a gateway.
func (c *Config) WithoutGateway() (names []string) {
	for _, e := range c.askingEntries() {
		if e.Path.Peer.IsUnspecified() {
			names = append(names, e.Path.Interface)
		}
	}
	for _, r := range c.Routes {
		if r.AwaitsGateway() {
			names = append(names, r.Interface)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Gateways has the gateway of each uplink that has one.
type Gateways map[Uplink]netip.Addr

// first returns that of the first of some uplinks that has one, or zero.
func (g Gateways) first(uplinks []Uplink) netip.Addr {
	for _, u := range uplinks {
		if g[u].IsValid() {
			return g[u]
		}
	}
	return netip.Addr{}
}

// withPeers returns items, with a copy in the place of each whose session gets its peer.
func withPeers[T any](items []*T, sessionOf func(*T) *Entry, gateways Gateways) []*T {
	items = slices.Clone(items)
	for i, item := range items {
		peer := gateways.first(sessionOf(item).uplinks())
		if peer.IsValid() {
			items[i] = new(*item)
			sessionOf(items[i]).Path.Peer = peer
		}
	}
	return items
}

// WithGateways returns c with an address for each dhcp whose uplink has a gateway.
func (c *Config) WithGateways(gateways Gateways) *Config {
	if len(gateways) == 0 {
		return c
	}
	with := *c
	with.Sessions = withPeers(c.Sessions, func(e *Entry) *Entry { return e }, gateways)
	with.Rules = withPeers(c.Rules, func(r *Rule) *Entry { return &r.Request }, gateways)
	with.Hooks = withPeers(c.Hooks, func(h *Hook) *Entry { return &h.Request }, gateways)
	with.sessions = make(map[string]*Entry, len(c.sessions))
	for _, e := range with.Sessions {
		with.sessions[e.Name] = e
	}
	with.retarget()

	with.Routes = slices.Clone(with.Routes)
	for i, r := range with.Routes {
		via := gateways.first(r.Uplinks())
		if !via.IsValid() {
			continue
		}
		found := *r.written
		found.Via = via
		found.Interface = r.Interface
		errs := found.finish(&with)
		if len(errs) == 0 { // or else the gateway is of no use to it
			with.Routes[i] = &found
		}
	}
	with.findNextHops()
	with.Warnings = c.Warnings
	return &with
}
