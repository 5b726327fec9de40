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

// An asker may be a session with peer: dhcp, be it static or asked for by a rule or a hook.
type asker interface {
	// asking returns the session, and an address of the family that it is bound to, if it is.
	asking() (session *Entry, family netip.Addr)
}

func (e *Entry) asking() (*Entry, netip.Addr) { return e, e.Path.Local }

func (h *Hook) asking() (*Entry, netip.Addr) { return h.Request.asking() }

func (r *Rule) asking() (*Entry, netip.Addr) {
	return &r.Request, cmp.Or(r.Request.Path.Local, r.From.Addr(), r.To.Addr())
}

func uplinksFor[A asker](a A) []Uplink {
	session, family := a.asking()
	if !session.DHCP {
		return nil
	}
	return uplinksOf(session.Path.Interface, family)
}

// uplinksOfAll returns those of some askers, and those of the ones among them that have no gateway yet.
func uplinksOfAll[A asker](askers []A) (all, awaited []Uplink) {
	for _, a := range askers {
		uplinks := uplinksFor(a)
		all = append(all, uplinks...)
		if session, _ := a.asking(); session.Path.Peer.IsUnspecified() {
			awaited = append(awaited, uplinks...)
		}
	}
	return all, awaited
}

// Uplinks returns all whose gateways are asked for, and those that are still waited for. Some come more than once.
func (c *Config) Uplinks() (all, awaited []Uplink) {
	all, awaited = uplinksOfAll(c.Sessions)
	ofRules, byRules := uplinksOfAll(c.Rules)
	ofHooks, byHooks := uplinksOfAll(c.Hooks)
	for _, r := range c.Routes {
		all = append(all, r.Uplinks()...)
		if r.AwaitsGateway() {
			awaited = append(awaited, r.Uplinks()...)
		}
	}
	return slices.Concat(all, ofRules, ofHooks), slices.Concat(awaited, byRules, byHooks)
}

// GivesWay reports whether a session's gateway has turned out to be the peer of another static session.
// That one's settings count then.
func (c *Config) GivesWay(e *Entry) bool {
	return e.DHCP && slices.ContainsFunc(c.Sessions, func(other *Entry) bool {
		return !other.DHCP && c.overlaps(e.Path, other.Path)
	})
}

// WithoutGateway returns the interfaces on which a session or a route waits for a gateway.
func (c *Config) WithoutGateway() (names []string) {
	_, awaited := c.Uplinks()
	for _, u := range awaited {
		names = append(names, u.Interface)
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
func withPeers[A asker](items []A, clone func(A) A, gateways Gateways) []A {
	items = slices.Clone(items)
	for i, item := range items {
		peer := gateways.first(uplinksFor(item))
		if peer.IsValid() {
			items[i] = clone(item)
			session, _ := items[i].asking()
			session.Path.Peer = peer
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
	with.Sessions = withPeers(c.Sessions, func(e *Entry) *Entry { return new(*e) }, gateways)
	with.Rules = withPeers(c.Rules, func(r *Rule) *Rule { return new(*r) }, gateways)
	with.Hooks = withPeers(c.Hooks, func(h *Hook) *Hook { return new(*h) }, gateways)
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
