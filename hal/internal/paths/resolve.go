package paths

import (
	"fmt"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// microMAC is the destination of micro-BFD frames (RFC 7130 §2.3).
var microMAC = [6]byte{0x01, 0x00, 0x5e, 0x90, 0x00, 0x01}

// A Key is what a packet without Your Discriminator is matched by.
type Key struct {
	Peer, Local netip.Addr
	Scope       int // the interface, or for multihop the VRF
	Port        uint16
}

// Valid reports whether the path is known well enough to receive on.
func (k Key) Valid() bool { return k.Port != 0 }

// A Route is a path as the kernel's tables resolve it now.
type Route struct {
	hal.Location
	Key Key
	// Link is the interface to send by, and Table the index of its VRF.
	Link, Table int
	// Framed is set if packets are Ethernet frames to PeerMAC. Otherwise they
	// have to go through the IP stack.
	Framed       bool
	PointToPoint bool

	nextHop   netip.Addr // to be resolved on Link, or invalid
	useRoutes bool       // the routing table had a say
}

// Flow returns the addressing of the session's packets.
func (r Route) Flow(s hal.Session) platform.Flow {
	return platform.Flow{
		Ethernet: r.Framed, SrcMAC: r.LocalMAC, DstMAC: r.PeerMAC,
		Src:        netip.AddrPortFrom(r.Local, s.SourcePort),
		Dst:        netip.AddrPortFrom(s.Path.Peer, s.Path.Port()),
		PayloadLen: max(int(s.PadTo), s.Auth.PacketLen()),
	}
}

func (r Route) neighbor() platform.NeighborKey {
	return platform.NeighborKey{Link: r.Link, Addr: r.nextHop}
}

// A resolver works out one session's Route.
type resolver struct {
	network *platform.Network
	path    hal.Path
	last    Route
	route   Route
}

// resolve finds the route of s. It holds on to what last knew where that avoids
// a false alarm: the choice of local address, the MAC of a neighbour whose entry
// was flushed, and the key to receive on while a route or address is away.
func resolve(network *platform.Network, s hal.Session, last Route) Route {
	r := resolver{network: network, path: s.Path, last: last}
	r.route.Interface, r.route.VRF, r.route.Local = s.Path.Interface, s.Path.VRF, s.Path.Local
	find := r.singleHop
	if s.Path.Multihop {
		find = r.multihop
	}
	if link, ok := r.vrf(find); ok {
		r.egress(link, s)
	}
	if fault := r.route.Fault; (fault == hal.NoRoute || fault == hal.NoAddress) && last.Key.Valid() {
		r.route.Key, r.route.Table, r.route.Local, r.route.Interface = last.Key, last.Table, last.Local, last.Interface
	}
	return r.route
}

func (r *resolver) fail(fault hal.Fault, detail string) (platform.Link, bool) {
	r.route.Fault, r.route.Detail = fault, detail
	return platform.Link{}, false
}

// vrf looks up the path's VRF, and then goes on with find.
func (r *resolver) vrf(find func() (platform.Link, bool)) (platform.Link, bool) {
	if r.path.VRF != "" {
		vrf, ok := r.network.LinkByName(r.path.VRF)
		if !ok || vrf.Kind != "vrf" {
			return r.fail(hal.NoInterface, "there is no VRF "+r.path.VRF)
		}
		r.route.Table = vrf.Index
	}
	return find()
}

func (r *resolver) multihop() (platform.Link, bool) {
	if r.path.Local.IsValid() && !r.owns(r.path.Local) {
		return r.fail(hal.NoAddress, fmt.Sprintf("%v is not an address of this host", r.path.Local))
	}
	r.route.useRoutes = true
	if !r.path.Local.IsValid() && r.last.Key.Valid() && r.owns(r.last.Local) {
		r.route.Local = r.last.Local
	}
	hop, err := r.network.Lookup(r.path.Peer, r.route.Local, r.route.Table)
	link, ok := r.network.Link(hop.Link)
	if err != nil || !ok {
		return r.fail(hal.NoRoute, fmt.Sprintf("there is no route to %v", r.path.Peer))
	}
	if !r.route.Local.IsValid() {
		if r.route.Local = hop.Source; !hop.Source.IsValid() {
			return r.fail(hal.NoAddress, fmt.Sprintf("this host has no address to reach %v from", r.path.Peer))
		}
	}
	r.route.Key = Key{Peer: r.path.Peer, Local: r.route.Local, Scope: r.route.Table, Port: r.path.Port()}
	r.route.Framed = link.Ethernet && link.Kind != "vrf" && !hop.Encapsulated
	if r.route.nextHop = hop.Gateway; !hop.Gateway.IsValid() {
		r.route.nextHop = r.path.Peer
	}
	return link, true
}

func (r *resolver) singleHop() (platform.Link, bool) {
	link, ok := r.findLink()
	if !ok {
		return link, false
	}
	if r.path.VRF != "" && link.VRF != r.route.Table {
		return r.fail(hal.NoInterface, fmt.Sprintf("interface %s is not in VRF %s", link.Name, r.path.VRF))
	}
	vrf, _ := r.network.Link(link.VRF)
	r.route.Interface, r.route.VRF, r.route.Table = link.Name, vrf.Name, link.VRF
	port := link
	if r.path.Member != "" {
		if port, ok = r.network.LinkByName(r.path.Member); !ok || port.Master != link.Index {
			return r.fail(hal.NoInterface, fmt.Sprintf("%s is not a member of %s", r.path.Member, link.Name))
		}
	}
	switch {
	case !port.Enabled:
		return r.fail(hal.LinkDown, fmt.Sprintf("interface %s is down", port.Name))
	case !port.Carrier:
		return r.fail(hal.LinkDown, fmt.Sprintf("interface %s has no carrier", port.Name))
	case r.path.Local.IsValid() && !r.owns(r.path.Local):
		return r.fail(hal.NoAddress, fmt.Sprintf("%v is not an address of this host", r.path.Local))
	case !r.path.Local.IsValid():
		if r.route.Local = r.findLocal(link); !r.route.Local.IsValid() {
			return r.fail(hal.NoAddress, fmt.Sprintf("interface %s has no address to reach %v from", link.Name, r.path.Peer))
		}
	}
	r.route.Key = Key{Peer: r.path.Peer, Local: r.route.Local, Scope: port.Index, Port: r.path.Port()}
	r.route.Framed, r.route.PointToPoint = port.Ethernet, port.PointToPoint
	if r.path.Member == "" {
		r.route.nextHop = r.path.Peer
	}
	return port, true
}

// findLink returns the named interface, or else the one that the peer is on.
func (r *resolver) findLink() (platform.Link, bool) {
	if r.path.Interface != "" {
		if link, ok := r.network.LinkByName(r.path.Interface); ok {
			return link, true
		}
		return r.fail(hal.NoInterface, "there is no interface "+r.path.Interface)
	}
	// A session that has found its link stays there, and so sees it go down.
	var first platform.Link
	for a := range r.network.Facing(r.path.Peer) {
		link, ok := r.network.Link(a.Link)
		switch {
		case !ok || link.VRF != r.route.Table || r.path.Local.IsValid() && a.Addr != r.path.Local:
		case link.Name == r.last.Interface:
			return link, true
		case first.Index == 0:
			first = link
		}
	}
	if first.Index != 0 {
		return first, true
	}
	r.route.useRoutes = true
	hop, err := r.network.Lookup(r.path.Peer, netip.Addr{}, r.route.Table)
	if link, ok := r.network.Link(hop.Link); err == nil && ok && !hop.Gateway.IsValid() {
		return link, true
	}
	return r.fail(hal.NoRoute, fmt.Sprintf("there is no route to %v on a connected network; a peer beyond a router needs multihop", r.path.Peer))
}

// findLocal picks an address in the peer's subnet (RFC 5881 §6), or on an
// unnumbered link the one that the kernel would use.
func (r *resolver) findLocal(link platform.Link) netip.Addr {
	for a := range r.network.Owners(r.last.Local) {
		if a.Link == link.Index && a.Subnet.Contains(r.path.Peer) {
			return a.Addr
		}
	}
	for a := range r.network.Facing(r.path.Peer) {
		if a.Link == link.Index {
			return a.Addr
		}
	}
	r.route.useRoutes = true
	hop, err := r.network.Lookup(r.path.Peer, netip.Addr{}, link.Index)
	if err != nil || hop.Source.IsLinkLocalUnicast() != r.path.Peer.IsLinkLocalUnicast() && hop.Source.Is6() {
		return netip.Addr{}
	}
	return hop.Source
}

// owns reports whether addr is this host's, in the route's VRF.
func (r *resolver) owns(addr netip.Addr) bool {
	scoped := addr.Is6() && addr.IsLinkLocalUnicast()
	for a := range r.network.Owners(addr) {
		link, _ := r.network.Link(a.Link)
		inVRF := link.VRF == r.route.Table && link.Kind != "vrf" || link.Index == r.route.Table
		if inVRF && (!scoped || link.Name == r.route.Interface) {
			return true
		}
	}
	r.route.useRoutes = true
	hop, err := r.network.Lookup(addr, netip.Addr{}, r.route.Table)
	return err == nil && hop.Local && !scoped
}

// egress fills in the link layer.
func (r *resolver) egress(link platform.Link, s hal.Session) {
	route := &r.route
	route.Link = link.Index
	if !route.Framed || link.NoARP {
		route.nextHop = netip.Addr{}
		route.Framed = route.Framed && r.path.Member != ""
	}
	if route.Framed {
		route.LocalMAC, route.PeerMAC = link.MAC, microMAC
	}
	if route.nextHop.IsValid() {
		neighbor, ok := r.network.Neighbor(route.neighbor())
		if route.PeerMAC = neighbor.MAC; !ok && route.neighbor() == r.last.neighbor() {
			route.PeerMAC = r.last.PeerMAC
		}
		if route.PeerMAC == [6]byte{} {
			r.fail(hal.NoNeighbor, fmt.Sprintf("neighbor %v on %s is unresolved: it does not answer ARP or ND", route.nextHop, link.Name))
		}
	}
	if size := route.Flow(s).IPLen(); size > link.MTU {
		r.fail(hal.TooBig, fmt.Sprintf("a padded packet of %d bytes exceeds the MTU of %s, which is %d", size, link.Name, link.MTU))
	}
}
