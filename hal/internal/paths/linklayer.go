package paths

import (
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// IsTunnel reports whether a link takes bare IP packets, and needs no route to tell
// where they go.
func IsTunnel(link platform.Link) bool {
	kinds := []string{"tun", "wireguard", "gre", "ip6gre", "ipip", "sit", "ip6tnl"}
	return link.PointToPoint && !link.Ethernet && slices.Contains(kinds, link.Kind)
}

// VRFOf returns the VRF that a link is in, or is. Zero is the default one.
func VRFOf(link platform.Link) int {
	if link.Kind == "vrf" {
		return link.Index
	}
	return link.VRF
}

// addLinkLayer fills in how packets leave by link.
func (r *resolver) addLinkLayer(link platform.Link) {
	route := &r.route
	route.Link = link.Index
	if !route.Framed || link.NoARP || route.need.encrypted {
		route.nextHop = netip.Addr{}
		route.Framed = route.Framed && r.path.Member != ""
	}
	if route.Framed {
		route.LocalMAC = link.MAC
		route.PeerMAC = microMAC
	}
	r.chooseStack(link)
	if route.nextHop.IsValid() {
		r.addNeighbor(link)
	}
	if size := route.Flow(r.session).IPLen(); size > link.MTU {
		r.fail(hal.TooBig, "a padded packet of %d bytes exceeds the MTU of %s, which is %d", size, link.Name, link.MTU)
	}
}

// addNeighbor finds the next hop's MAC. The last one serves while its entry is merely
// flushed, but not once the kernel has asked for it in vain: then none of the host's
// own traffic can leave.
func (r *resolver) addNeighbor(link platform.Link) {
	route := &r.route
	key := route.neighbor()
	neighbor, resolved := r.host.Neighbor(key)
	route.PeerMAC = neighbor.MAC
	unanswered := !resolved && r.host.Unanswered(key)
	if !resolved && key == r.last.neighbor() {
		route.lostNeighbor = r.last.lostNeighbor || unanswered && r.last.PeerMAC != [6]byte{}
		if !route.lostNeighbor {
			route.PeerMAC = r.last.PeerMAC
		}
	}
	// The stack asks for a neighbour when it needs one, so there only a failure is a fault.
	if route.PeerMAC != [6]byte{} || route.Stack != "" && !unanswered && !route.lostNeighbor {
		return
	}
	r.fail(hal.NoNeighbor, "neighbor %v on %s is unresolved: it does not answer ARP or ND%s",
		key.Addr, link.Name, r.whereElse(link, key.Addr))
	// A session that hears nothing goes Down and stays there, whatever its peer says.
	// A blind one has no right to solicit, and so has to be able to answer its peer.
	if route.lostNeighbor && !route.need.blind {
		route.Key = Key{}
	}
}

// whereElse words it if a neighbour is in a subnet of another link, and in none of this one.
func (r *resolver) whereElse(link platform.Link, neighbor netip.Addr) string {
	if r.facingAddress(link, neighbor).Addr.IsValid() {
		return ""
	}
	for a := range r.host.Facing(neighbor) {
		if other, _ := r.host.Link(a.Link); r.inVRF(a.Link) && !neighbor.IsLinkLocalUnicast() {
			return ", and its subnet is on " + other.Name
		}
	}
	return ""
}
