package track

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform"
)

// This file finds the next hop of a configured route.

// sameHop compares gateways and links. A link that is zero matches any.
func sameHop(a, b platform.NextHop) bool {
	return a.Via == b.Via && (a.Link == 0 || b.Link == 0 || a.Link == b.Link)
}

func indexOfHop(hops []platform.NextHop, hop platform.NextHop) int {
	return slices.IndexFunc(hops, func(other platform.NextHop) bool { return sameHop(hop, other) })
}

func hasHop(hops []platform.NextHop, hop platform.NextHop) bool { return indexOfHop(hops, hop) >= 0 }

// A way is a route's next hop as things are now.
type way struct {
	hop  platform.NextHop
	link platform.Link // zero if there is none
	// pattern matches the next hop on whichever link it may have been installed.
	pattern platform.NextHop
	present bool // it is among those installed
}

// resolve returns the way of a route, beside the next hops that are installed under its key.
func (k *kernel) resolve(r *route, installed []platform.NextHop) way {
	w := way{pattern: platform.NextHop{Via: r.Via}}
	var found bool
	w.link, found = k.network.LinkByName(cmp.Or(r.Interface, r.testedInterface()))
	if r.Interface != "" && !found {
		return w
	}
	if r.Interface != "" {
		w.pattern.Link = w.link.Index
	}
	lastLink := 0
	if at := indexOfHop(installed, w.pattern); at >= 0 {
		w.present = true
		lastLink = installed[at].Link
	}
	switch {
	case found:
	case w.present && r.gate != nil && r.gate.verdict == status.Undecided:
		// Its session has yet to say which link it is on, and the last agent knew.
		w.link, _ = k.network.Link(lastLink)
	default:
		w.link = connectedLink(k.network, r.Via, r.VRF, lastLink)
	}
	w.hop = platform.NextHop{Via: r.Via, Link: w.link.Index, OnLink: k.needsOnLink(r, w.link), Source: r.Source}
	if r.Weight > 1 {
		w.hop.Weight = int(r.Weight)
	}
	return w
}

// adjacent reports whether the route's session is a single-hop one with its gateway.
func (r *route) adjacent() bool {
	return r.gate != nil && r.Request.Path.Peer == r.Via && !r.Request.Path.Multihop
}

// testedInterface returns the link on which the route's session has found its gateway, if that
// is what the session tests.
func (r *route) testedInterface() string {
	switch {
	case r.adjacent():
		return r.gate.link()
	case r.gate != nil && r.gate.nextHop.Via == r.Via:
		return r.gate.nextHop.Interface
	}
	return ""
}

// needsOnLink reports whether the kernel has to be told that the gateway is on a link.
func (k *kernel) needsOnLink(r *route, link platform.Link) bool {
	switch {
	case r.OnLink:
		return true
	case link.Index == 0 || !r.Via.IsValid() || r.Via.IsLinkLocalUnicast() || k.faces(link, r.Via):
		return false
	case r.adjacent():
		return true
	}
	// It does not find a gateway by an onlink route that names it.
	hop, err := k.network.Lookup(r.Via, netip.Addr{}, link.VRF)
	return err == nil && hop.Gateway == r.Via
}

func (k *kernel) faces(link platform.Link, addr netip.Addr) bool {
	for a := range k.network.Facing(addr) {
		if a.Link == link.Index {
			return true
		}
	}
	return false
}

// hindrance says why the host cannot have a route now, whatever its session says.
func (k *kernel) hindrance(r *route, w way) string {
	switch {
	case w.link.Index == 0 && r.Interface != "":
		return "there is no interface " + r.Interface
	case w.link.Index == 0:
		return "no interface that is up leads to the next hop"
	case !w.link.Enabled:
		return "interface " + w.link.Name + " is down"
	case !w.link.Carrier && r.gate != nil && r.gate.device.Name == w.link.Name:
		return "interface " + w.link.Name + " has no carrier" // though the card's session may be Up
	case r.adjacent() && r.gate.nextHop.Via.IsValid():
		return "the next hop is on no connected network, but behind " + r.gate.nextHop.Via.String()
	case r.Source.IsValid() && !k.owns(r.Source):
		return "its src " + r.Source.String() + " is not an address of this host"
	}
	return ""
}

func (k *kernel) owns(addr netip.Addr) bool {
	for range k.network.Owners(addr) {
		return true
	}
	return false
}

// connectedLink returns the link of a gateway that no session has looked for, or zero. It prefers
// one with carrier, and among equals the link that was used last.
func connectedLink(network Network, via netip.Addr, vrfName string, last int) (best platform.Link) {
	vrf, _ := network.LinkByName(vrfName)
	for a := range network.Facing(via) {
		link, _ := network.Link(a.Link)
		better := link.Carrier && !best.Carrier || link.Carrier == best.Carrier && link.Index == last
		if link.Enabled && link.VRF == vrf.Index && (best.Index == 0 || better) {
			best = link
		}
	}
	if best.Index != 0 {
		return best
	}
	hop, err := network.Lookup(via, netip.Addr{}, vrf.Index)
	if err != nil || hop.Gateway.IsValid() && hop.Gateway != via {
		return platform.Link{}
	}
	best, _ = network.Link(hop.Link)
	return best
}
