package paths

import (
	"net/netip"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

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
	if err != nil || !ok || !r.mayTake(hop, link, neighbor) {
		return platform.Link{}, false
	}
	return link, true
}

// mayTake reports whether a route leads to a neighbour. A single-hop peer may be the gateway under
// another address, unless the session has been reaching it without one.
func (r *resolver) mayTake(hop platform.Hop, link platform.Link, neighbor netip.Addr) bool {
	if r.path.Multihop {
		return !isByRouter(hop, neighbor) && !hop.Local && link.Kind != "vrf"
	}
	sameTunnel := !link.Ethernet && link.Index == r.last.FoundLink
	return !isByRouter(hop, neighbor) || !r.holdsWay() || sameTunnel || r.wentByRouter(hop)
}

// lookupNeighbor asks for the route to the peer of a single-hop session, or to the next hop of
// a multihop one. The answer must not depend on the DSCP, which may come from the link that it names.
func (r *resolver) lookupNeighbor(neighbor netip.Addr) (platform.Hop, error) {
	if r.path.Multihop {
		return r.noteBusy(r.host.Lookup(neighbor, netip.Addr{}, r.route.Table))
	}
	plain := r.session
	plain.DSCP = hal.DSCP{}
	return r.noteBusy(r.host.LookupFlow(r.route.Flow(plain), r.route.Table))
}
