package track

import (
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform"
)

// sameHop compares next hops, of which one may leave its link to the kernel.
func sameHop(a, b platform.NextHop) bool {
	return a.Via == b.Via && (a.Link == 0 || b.Link == 0 || a.Link == b.Link)
}

func hasHop(hops []platform.NextHop, hop platform.NextHop) bool {
	return slices.ContainsFunc(hops, func(other platform.NextHop) bool { return sameHop(hop, other) })
}

func sameHops(a, b []platform.NextHop) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(hop platform.NextHop) bool { return !hasHop(b, hop) })
}

// appendChange appends the change that a destination needs, if any.
func (k *kernel) appendChange(changes []platform.RouteChange, d *destination) []platform.RouteChange {
	installed := k.routes[d.key]
	var hops []platform.NextHop
	for _, r := range d.routes {
		hop, wanted := k.wantedHop(r, installed)
		if wanted && !hasHop(hops, hop) {
			hops = append(hops, hop)
		}
	}
	if sameHops(hops, installed) {
		return changes
	}
	return append(changes, platform.RouteChange{RouteKey: d.key, Hops: hops, Installed: installed})
}

// wantedHop returns a route's next hop, and whether that belongs among the installed ones.
func (k *kernel) wantedHop(r route, installed []platform.NextHop) (platform.NextHop, bool) {
	if r.gate != nil && r.gate.verdict == status.Failed {
		return platform.NextHop{}, false
	}
	hop, link := k.resolve(r)
	at := slices.IndexFunc(installed, func(other platform.NextHop) bool { return sameHop(hop, other) })
	present := at >= 0
	if present && link.Index == 0 && r.Interface == "" && r.gate != nil && r.gate.verdict == status.Undecided {
		// Its session has yet to say which link it is on, and the last agent knew.
		hop = installed[at]
		link, _ = k.network.Link(hop.Link)
	}
	if r.gate == nil {
		return hop, link.Enabled
	}
	wanted := r.gate.wants(present, r.OnAdminDown, func() liveness { return k.prober.ofHop(r.gate, r.Via, link) })
	return hop, wanted && link.Enabled
}

// resolve returns a route's next hop and the link that it is on, which is zero if there is none.
func (k *kernel) resolve(r route) (platform.NextHop, platform.Link) {
	hop := platform.NextHop{Via: r.Via}
	// A single-hop session with the next hop itself shows which link that is on.
	adjacent := r.gate != nil && r.Request.Path.Peer == r.Via && !r.Request.Path.Multihop
	name := r.Interface
	if adjacent && name == "" {
		name = r.gate.path.Interface
	}
	link, found := k.network.LinkByName(name)
	switch {
	case found:
		hop.Link = link.Index
		hop.OnLink = adjacent && !r.Via.IsLinkLocalUnicast() && !k.faces(link, r.Via)
	case r.Interface == "":
		link = connectedLink(k.network, r.Via, r.VRF)
		if link.Index != 0 {
			k.links[link.Index] = true // which noteLinks cannot tell if only a route leads there
		}
		if link.Index != 0 && !k.faces(link, r.Via) && k.isOwnGateway(r.Via, link) {
			hop.Link = link.Index
			hop.OnLink = true
		}
	}
	return hop, link
}

// isOwnGateway reports whether a next hop is reached by an onlink route that names it.
// The kernel does not find a next hop by such a route, and has to be given the link.
func (k *kernel) isOwnGateway(via netip.Addr, link platform.Link) bool {
	hop, err := k.network.Lookup(via, netip.Addr{}, link.VRF)
	return err == nil && hop.Gateway == via
}

func (k *kernel) faces(link platform.Link, addr netip.Addr) bool {
	for a := range k.network.Facing(addr) {
		if a.Link == link.Index {
			return true
		}
	}
	return false
}

// connectedLink returns the link on which the kernel would find a next hop, or zero.
func connectedLink(network Network, via netip.Addr, vrfName string) platform.Link {
	vrf, _ := network.LinkByName(vrfName)
	for a := range network.Facing(via) {
		link, _ := network.Link(a.Link)
		if link.Enabled && link.VRF == vrf.Index {
			return link
		}
	}
	hop, err := network.Lookup(via, netip.Addr{}, vrf.Index)
	if err != nil || hop.Gateway.IsValid() && hop.Gateway != via {
		return platform.Link{}
	}
	link, _ := network.Link(hop.Link)
	return link
}
