package paths

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

func (r *resolver) singleHop() (platform.Link, bool) {
	link, ok := r.findLink(r.path.Interface, r.path.Peer, r.path.Local)
	switch {
	case r.route.Fault != hal.NoFault:
		return link, false
	case !ok:
		return r.failForNoLink()
	case link.Loopback && r.path.Interface == "" && !r.path.Peer.IsLoopback():
		return r.failForOwnPeer()
	case r.path.VRF != "" && link.VRF != r.route.Table:
		return r.fail(hal.NoInterface, "interface %s is not in VRF %s", link.Name, r.path.VRF)
	}
	vrf, _ := r.host.Link(link.VRF)
	r.route.Interface = link.Name
	r.route.VRF = vrf.Name
	r.route.Table = link.VRF
	port := link
	inRemoteLAG := r.path.Member != "" && r.path.Member == r.path.Interface
	if r.path.Member != "" && !inRemoteLAG {
		port, ok = r.host.LinkByName(r.path.Member)
		if !ok || port.Master != link.Index {
			return r.fail(hal.NoInterface, "%s is not a member of %s", r.path.Member, link.Name)
		}
	}
	sound := r.checkVRF() && r.checkCarrier(port) && r.checkPeer() && (inRemoteLAG || r.checkLocal())
	if !sound {
		return port, false
	}
	if !r.route.Local.IsValid() {
		r.route.Local = r.sourceOnLink(link)
	}
	if !r.route.Local.IsValid() {
		return r.fail(hal.NoAddress, "interface %s has no address to reach %v from", link.Name, r.path.Peer)
	}
	r.setKey(port.Index)
	r.route.Framed = port.Ethernet
	r.route.Bare = IsTunnel(port)
	r.route.PointToPoint = r.hasOneSender(port)
	if r.path.Member == "" {
		r.route.NextHop = r.routerOn(link)
		r.route.nextHop = cmp.Or(r.route.NextHop.Via, r.path.Peer)
	}
	return port, true
}

// failForNoLink blames the source first, since the kernel finds no route from one that it lacks.
func (r *resolver) failForNoLink() (platform.Link, bool) {
	sound := r.checkLocal()
	if !sound {
		return platform.Link{}, false
	}
	return r.fail(hal.NoRoute, "there is no route to %v on a connected network", r.path.Peer)
}

// hasOneSender reports whether only the peer can send on a link. A WireGuard or tun device calls
// itself point-to-point also as a hub, so there the subnet has to leave room for no other host.
func (r *resolver) hasOneSender(link platform.Link) bool {
	withFixedEnd := []string{"", "ppp", "gre", "ip6gre", "ipip", "sit", "ip6tnl", "vti", "vti6"}
	if !link.PointToPoint || slices.Contains(withFixedEnd, link.Kind) {
		return link.PointToPoint
	}
	a := r.facingAddress(link, r.path.Peer)
	return a.Addr.IsValid() && a.Subnet.Bits() >= a.Addr.BitLen()-2 && !r.host.HasSiblings(a)
}

// routerOn returns the gateway of the route to a peer that is in no subnet of link, as a router's
// loopback address is. The TTL proves that the gateway is the peer itself. It returns zero if
// packets go straight to the peer, as they do on a named interface until that was asked for in vain.
func (r *resolver) routerOn(link platform.Link) hal.NextHop {
	peer := r.path.Peer
	if !link.Ethernet || peer.IsLinkLocalUnicast() || r.facingAddress(link, peer).Addr.IsValid() {
		return hal.NextHop{}
	}
	hop, err := r.lookupPeer(link.Index)
	if err != nil || hop.Link != link.Index || !isByRouter(hop, peer) {
		return hal.NextHop{}
	}
	byRouter := r.path.Interface == "" || r.host.Unanswered(platform.NeighborKey{Link: link.Index, Addr: peer})
	if r.holdsWay() || r.last.takenOver && r.path.Interface != "" {
		byRouter = r.wentByRouter(hop)
	}
	if !byRouter {
		return hal.NextHop{}
	}
	return hal.NextHop{Via: hop.Gateway, Interface: link.Name}
}

// isByRouter is false for an onlink route, which names its destination as the gateway.
func isByRouter(hop platform.Hop, to netip.Addr) bool {
	return hop.Gateway.IsValid() && hop.Gateway != to
}

// holdsWay reports whether the session has a way to its peer that must not change its kind.
func (r *resolver) holdsWay() bool { return r.last.Key.Valid() && r.last.Fault != hal.NoNeighbor }

// wentByRouter reports whether the session has been going by a gateway. For one that is taken over
// that is told by the MAC that it sends to, or else by whether its peer is a neighbour.
func (r *resolver) wentByRouter(hop platform.Hop) bool {
	if !r.last.takenOver {
		return r.last.NextHop.Via.IsValid()
	}
	if r.last.Link != 0 && r.last.Link != hop.Link {
		return false
	}
	gateway, resolved := r.host.Neighbor(platform.NeighborKey{Link: hop.Link, Addr: hop.Gateway})
	if resolved && r.last.PeerMAC != [6]byte{} {
		return gateway.MAC == r.last.PeerMAC
	}
	_, isNeighbor := r.host.Neighbor(platform.NeighborKey{Link: hop.Link, Addr: r.path.Peer})
	return !isNeighbor
}
