package paths

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A resolver works out one session's Route. Its steps return the link to send
// by, or false once they have given the route a fault or left it to the stack.
type resolver struct {
	host    host
	session Addressing
	path    hal.Path // the session's
	last    Route
	route   Route

	leftToStack bool
}

// resolve finds the route of s. It holds on to what last knew where that avoids
// a false alarm: the source and the interface while they are valid, the MAC of
// a neighbour whose entry was flushed, and the key to receive on while a route
// or an address is away. Apart from that it is a function of the host alone.
func resolve(h host, s Addressing, last Route) Route {
	r := resolver{host: h, session: s, path: s.Path, last: last}
	r.route.Location = hal.Location{Interface: s.Path.Interface, VRF: s.Path.VRF, Local: s.Path.Local}
	link, found := r.findEgress(s.NextHop)
	transient := r.route.Fault == hal.NoRoute || r.route.Fault == hal.NoAddress
	sameSource := !s.Path.Local.IsValid() || s.Path.Local == last.Local
	sameLink := s.Path.Interface == "" || s.Path.Interface == last.Interface
	if transient && sameSource && sameLink && last.Key.Valid() {
		r.route.Key = last.Key
		r.route.Table = last.Table
		r.route.Local = last.Local
		r.route.Interface = last.Interface
		r.route.FoundLink = last.FoundLink
	}
	r.route.need = needOf(h, s, r.route)
	if r.leftToStack && r.route.need.reason == "" {
		r.route.need.reason = busyReason
	}
	r.route.Stack = r.route.need.reason
	if found {
		r.addLinkLayer(link)
	}
	return r.route
}

func (r *resolver) fail(fault hal.Fault, format string, args ...any) (platform.Link, bool) {
	r.route.Fault = fault
	r.route.Detail = fmt.Sprintf(format, args...)
	return platform.Link{}, false
}

// lookupPeer asks how the session's own packets would be routed, by link or in that VRF.
func (r *resolver) lookupPeer(link int) (platform.Hop, error) {
	return r.noteBusy(r.host.LookupFlow(r.route.Flow(r.session), link))
}

func (r *resolver) findEgress(next hal.NextHop) (platform.Link, bool) {
	if r.path.VRF != "" {
		vrf, ok := r.host.LinkByName(r.path.VRF)
		if !ok || vrf.Kind != "vrf" {
			return r.fail(hal.NoInterface, "there is no VRF %s", r.path.VRF)
		}
		r.route.Table = vrf.Index
	}
	switch {
	case !r.path.Multihop:
		return r.singleHop()
	case next.Via.IsValid():
		return r.multihopByGateway(next)
	default:
		return r.multihopByRoutes()
	}
}

func (r *resolver) multihopByRoutes() (platform.Link, bool) {
	if ok := r.checkLocal(); !ok {
		return platform.Link{}, false
	}
	r.keepSource()
	hop, err := r.lookupPeer(r.route.Table)
	if err == nil && !r.route.Local.IsValid() {
		if !hop.Source.IsValid() {
			return r.fail(hal.NoAddress, "this host has no address to reach %v from", r.path.Peer)
		}
		// Rules and multipath hashes depend on the source. The session has to
		// come Up by the hop that it will use once it keeps that source.
		r.route.Local = hop.Source
		hop, err = r.lookupPeer(r.route.Table)
	}
	if errors.Is(err, errBusy) && r.leaveToStack() {
		return platform.Link{}, false
	}
	link, ok := r.host.Link(hop.Link)
	if err != nil || !ok {
		return r.fail(hal.NoRoute, "there is no route to %v", r.path.Peer)
	}
	r.setKey(r.route.Table)
	r.route.Framed = link.Ethernet && link.Kind != "vrf" && !hop.Encapsulated
	r.route.Bare = IsTunnel(link) && !hop.Encapsulated
	r.route.nextHop = hop.Gateway
	if !hop.Gateway.IsValid() {
		r.route.nextHop = r.path.Peer
	}
	return link, true
}

// multihopByGateway never asks how the peer is routed, since the session may be
// what decides that.
func (r *resolver) multihopByGateway(next hal.NextHop) (platform.Link, bool) {
	link, ok := r.findLink(next.Interface, next.Via, netip.Addr{})
	switch {
	case r.route.Fault != hal.NoFault:
		return link, false
	case !ok:
		return r.fail(hal.NoRoute, "there is no route to the next hop %v on a connected network", next.Via)
	case link.VRF != r.route.Table:
		return r.fail(hal.NoInterface, "interface %s of the next hop is not in the session's VRF", link.Name)
	}
	if ok := r.checkCarrier(link); !ok {
		return link, false
	}
	if ok := r.checkLocal(); !ok {
		return link, false
	}
	r.keepSource()
	if !r.route.Local.IsValid() {
		r.route.Local = r.sourceByGateway(link, next.Via)
	}
	if !r.route.Local.IsValid() {
		return r.fail(hal.NoAddress, "this host has no address to reach %v from", r.path.Peer)
	}
	r.setKey(r.route.Table)
	r.route.Framed = link.Ethernet
	r.route.Bare = link.PointToPoint && !link.Ethernet
	r.route.nextHop = next.Via
	return link, true
}

func (r *resolver) singleHop() (platform.Link, bool) {
	link, ok := r.findLink(r.path.Interface, r.path.Peer, r.path.Local)
	switch {
	case r.route.Fault != hal.NoFault:
		return link, false
	case !ok:
		return r.fail(hal.NoRoute,
			"there is no route to %v on a connected network; a peer beyond a router needs multihop", r.path.Peer)
	case r.path.VRF != "" && link.VRF != r.route.Table:
		return r.fail(hal.NoInterface, "interface %s is not in VRF %s", link.Name, r.path.VRF)
	}
	vrf, _ := r.host.Link(link.VRF)
	r.route.Interface = link.Name
	r.route.VRF = vrf.Name
	r.route.Table = link.VRF
	port := link
	if r.path.Member != "" {
		port, ok = r.host.LinkByName(r.path.Member)
		if !ok || port.Master != link.Index {
			return r.fail(hal.NoInterface, "%s is not a member of %s", r.path.Member, link.Name)
		}
	}
	if ok := r.checkCarrier(port); !ok {
		return port, false
	}
	if ok := r.checkLocal(); !ok {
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
	r.route.PointToPoint = port.PointToPoint
	if r.path.Member == "" {
		r.route.nextHop = r.path.Peer
	}
	return port, true
}

func (r *resolver) setKey(scope int) {
	r.route.Key = Key{Peer: r.path.Peer, Local: r.route.Local, Scope: scope, Port: r.path.Port()}
}

func running(link platform.Link) bool { return link.Enabled && link.Carrier }

// checkCarrier reports whether link can send, and gives the route a fault if not.
func (r *resolver) checkCarrier(link platform.Link) bool {
	switch {
	case !link.Enabled:
		r.fail(hal.LinkDown, "interface %s is down", link.Name)
	case !link.Carrier:
		r.fail(hal.LinkDown, "interface %s has no carrier", link.Name)
	}
	return running(link)
}

// checkLocal does the same for the path's own local address, if it has one.
func (r *resolver) checkLocal() bool {
	if r.path.Local.IsValid() && !r.owns(r.path.Local) {
		r.fail(hal.NoAddress, "%v is not an address of this host", r.path.Local)
		return false
	}
	return true
}

// findLink returns the named interface, or else the one that neighbor is on. It
// sets a fault for an interface that is missing, but none if it only finds none.
func (r *resolver) findLink(name string, neighbor, local netip.Addr) (platform.Link, bool) {
	if name != "" {
		if link, ok := r.host.LinkByName(name); ok {
			return link, true
		}
		return r.fail(hal.NoInterface, "there is no interface %s", name)
	}
	// A session has to hear that its link is lost, even if the addresses went
	// with the link, or another link could serve.
	link, ok := r.host.Link(r.last.FoundLink)
	if !ok && r.last.FoundLink != 0 {
		r.route.FoundLink = r.last.FoundLink
		return r.fail(hal.NoInterface, "the interface that %v was on is gone", neighbor)
	}
	if !ok || running(link) {
		link, ok = r.facingLink(neighbor, local)
	}
	r.route.FoundLink = link.Index
	return link, ok
}

// facingLink picks among the links that have neighbor in a subnet: the one found
// last, or the first with carrier, or the first. Without any it asks the routes.
func (r *resolver) facingLink(neighbor, local netip.Addr) (platform.Link, bool) {
	var best platform.Link
	for a := range r.host.Facing(neighbor) {
		link, ok := r.host.Link(a.Link)
		if !ok || link.VRF != r.route.Table || local.IsValid() && a.Addr != local {
			continue
		}
		if link.Index == r.last.FoundLink {
			return link, true
		}
		if best.Index == 0 || running(link) && !running(best) {
			best = link
		}
	}
	if best.Index != 0 {
		return best, true
	}
	hop, err := r.lookupNeighbor(neighbor)
	link, ok := r.host.Link(hop.Link)
	beyond := hop.Gateway.IsValid() && hop.Gateway != neighbor // an onlink route names it as its own gateway
	if err != nil || !ok || beyond || r.path.Multihop && (hop.Local || link.Kind == "vrf") {
		return platform.Link{}, false
	}
	return link, true
}

// lookupNeighbor asks for the route to the peer of a single-hop session, or to the
// next hop of a multihop one.
func (r *resolver) lookupNeighbor(neighbor netip.Addr) (platform.Hop, error) {
	if !r.path.Multihop {
		return r.lookupPeer(r.route.Table)
	}
	return r.noteBusy(r.host.Lookup(neighbor, netip.Addr{}, r.route.Table))
}
