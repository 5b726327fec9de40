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
		r.route.NextHop = last.NextHop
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
	if r.path.Interface == "" {
		sound := r.checkVRF() && r.checkPeer()
		if !sound {
			return platform.Link{}, false
		}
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
	sound := r.checkLocal()
	if !sound {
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
		r.route.Local = r.stable(hop.Source)
		hop, err = r.lookupPeer(r.route.Table)
	}
	if errors.Is(err, errBusy) && r.leaveToStack() {
		return platform.Link{}, false
	}
	link, ok := r.host.Link(hop.Link)
	if err != nil || !ok {
		r.keepLostGateway()
		return r.fail(hal.NoRoute, "there is no route to %v", r.path.Peer)
	}
	if hop.Local && !r.path.Peer.IsLoopback() {
		return r.failForOwnPeer()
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

// keepLostGateway has the last next hop asked for until it answers, since its silence may be
// why there is no route.
func (r *resolver) keepLostGateway() {
	gateway := r.last.neighbor()
	if _, resolved := r.host.Neighbor(gateway); gateway.Addr.IsValid() && !resolved {
		r.route.lostGateway = gateway
	}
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
	r.route.NextHop = hal.NextHop{Via: next.Via, Interface: link.Name}
	sound := r.checkCarrier(link) && r.checkLocal()
	if !sound {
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

func (r *resolver) setKey(scope int) {
	r.route.Key = Key{Peer: r.path.Peer, Local: r.route.Local, Scope: scope, Port: r.path.Port()}
}
