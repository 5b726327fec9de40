package paths

import (
	"cmp"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/platform"
)

// keepSource gives a multihop route the source that was found last, if the host
// still has it.
func (r *resolver) keepSource() {
	if !r.route.Local.IsValid() && r.last.Key.Valid() && r.owns(r.last.Local) {
		r.route.Local = r.last.Local
	}
}

// sourceOnLink picks the source for a peer on link. That is the interface's only
// address if it is in the peer's subnet (RFC 5881 §6). Wherever there is a choice, the
// kernel makes it: it knows which are deprecated or secondary, and a route's src.
func (r *resolver) sourceOnLink(link platform.Link) netip.Addr {
	peer := r.path.Peer
	for a := range r.host.Owners(r.last.Local) {
		if a.Link == link.Index && a.Subnet.Contains(peer) {
			return a.Addr
		}
	}
	facing := r.facingAddress(link, peer)
	if facing.Addr.IsValid() && !facing.Deprecated && !r.host.HasSiblings(facing) {
		return facing.Addr
	}
	hop, err := r.lookupPeer(link.Index)
	wrongScope := hop.Source.Is6() && hop.Source.IsLinkLocalUnicast() != peer.IsLinkLocalUnicast()
	// The session takes no route by a gateway, and so not its source either.
	detour := isByRouter(hop, peer) && facing.Addr.IsValid()
	if err != nil || wrongScope || detour {
		return facing.Addr
	}
	// The kernel's choice may change while the last one is as good as it was.
	if r.last.Key.Scope == link.Index && r.last.Key.Valid() && r.owns(r.last.Local) {
		return r.last.Local
	}
	return cmp.Or(r.stable(hop.Source), facing.Addr)
}

// stable returns source, or in place of a temporary address, which no peer can know, the one
// that it was made beside.
func (r *resolver) stable(source netip.Addr) netip.Addr {
	for a := range r.host.Owners(source) {
		if !a.Temporary {
			continue
		}
		for other := range r.host.Facing(source) {
			if other.Link == a.Link && !other.Temporary {
				return other.Addr
			}
		}
	}
	return source
}

// facingAddress returns link's first address whose subnet holds neighbor, if any. A
// deprecated or temporary one is the last resort.
func (r *resolver) facingAddress(link platform.Link, neighbor netip.Addr) (found platform.Address) {
	for a := range r.host.Facing(neighbor) {
		if a.Link != link.Index {
			continue
		}
		if !a.Deprecated && !a.Temporary {
			return a
		}
		found = cmp.Or(found, a)
	}
	return found
}

// sourceByGateway picks the source as the kernel would for a route to the peer
// by that gateway. It cannot ask, because there may be no such route.
//
// IPv4 takes an address in the gateway's subnet. Otherwise a deprecated or temporary address
// goes last, one of link goes before any other in the VRF, and then IPv6 takes the
// one that is most like the peer's (RFC 6724 §5, rules 3, 5 and 8).
func (r *resolver) sourceByGateway(link platform.Link, gateway netip.Addr) netip.Addr {
	peer := r.path.Peer
	if peer.Is4() && gateway.Is4() {
		if a := r.facingAddress(link, gateway); a.Addr.IsValid() {
			return a.Addr
		}
	}
	const onLinkScore = 129 // more than any prefix is long
	var best netip.Addr
	bestScore := -1
	for a := range r.host.Addresses() {
		if a.Addr.Is4() != peer.Is4() || !a.Addr.IsGlobalUnicast() || !r.inVRF(a.Link) {
			continue
		}
		score := 0
		if peer.Is6() {
			score = sharedBits(a, peer)
		}
		if a.Link == link.Index {
			score += onLinkScore
		}
		if !a.Deprecated && !a.Temporary {
			score += 2 * onLinkScore
		}
		if score > bestScore {
			best = a.Addr
			bestScore = score
		}
	}
	return best
}

// sharedBits returns how many leading bits of a's prefix peer has too.
func sharedBits(a platform.Address, peer netip.Addr) int {
	bits := a.Subnet.Bits()
	for bits > 0 && !netip.PrefixFrom(a.Addr, bits).Contains(peer) {
		bits--
	}
	return bits
}

// inVRF reports whether an interface is in the route's VRF, or is that VRF.
func (r *resolver) inVRF(index int) bool {
	link, _ := r.host.Link(index)
	return link.VRF == r.route.Table && link.Kind != "vrf" || link.Index == r.route.Table
}

// counts reports whether one of the host's addresses is in the route's VRF, and on its interface if it is link-local.
func (r *resolver) counts(a platform.Address) bool {
	link, _ := r.host.Link(a.Link)
	return r.inVRF(a.Link) && (!isScoped(a.Addr) || link.Name == r.route.Interface)
}

func isScoped(addr netip.Addr) bool { return addr.Is6() && addr.IsLinkLocalUnicast() }

// owns reports whether addr is this host's, in the route's VRF.
func (r *resolver) owns(addr netip.Addr) bool {
	for a := range r.host.Owners(addr) {
		if !r.counts(a) {
			continue
		}
		link, _ := r.host.Link(a.Link)
		if !r.path.Multihop && link.Name != r.route.Interface {
			r.route.spansLinks = true
		}
		return true
	}
	hop, err := r.noteBusy(r.host.Lookup(addr, netip.Addr{}, r.route.Table))
	return err == nil && hop.Local && !isScoped(addr)
}
