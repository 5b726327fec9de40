package paths

import (
	"cmp"
	"iter"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A host is the part of a platform.Network that paths are resolved against.
type host interface {
	Link(index int) (platform.Link, bool)
	LinkByName(name string) (platform.Link, bool)
	Addresses() iter.Seq[platform.Address]
	Owners(addr netip.Addr) iter.Seq[platform.Address]
	Facing(peer netip.Addr) iter.Seq[platform.Address]
	HasSiblings(a platform.Address) bool
	Lookup(dst, source netip.Addr, link int) (platform.Hop, error)
	LookupFlow(flow platform.Flow, link int) (platform.Hop, error)
	UnderIPsec(src, dst netip.AddrPort) (bool, error)
	Neighbor(key platform.NeighborKey) (platform.Neighbor, bool)
	Answered(key platform.NeighborKey) time.Time
	Unanswered(key platform.NeighborKey) bool
	Solicit(key platform.NeighborKey) error
	LostAt() time.Time
}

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
	// FoundLink is the interface that was chosen for a session that names none.
	// Unlike Link, it stays set while that interface is down.
	FoundLink int
	// Framed is set if packets are Ethernet frames to PeerMAC, and Bare if they
	// are IP packets that are handed straight to a point-to-point Link. If
	// neither is set, they have to go through the IP stack.
	Framed, Bare bool
	// PointToPoint is set for a single-hop path with only one possible sender.
	PointToPoint bool

	usesRoutes   bool       // the routing table had a say
	spansLinks   bool       // it is single-hop, and an address of another link had a say
	undecided    bool       // a lookup had no answer, so the rest may be wrong; see errBusy
	lostNeighbor bool       // nextHop was resolved, and has since failed to answer
	nextHop      netip.Addr // to be resolved on Link, or invalid
	need         stackNeed
	// takenOver marks what little is known of the route of a session that has been running elsewhere.
	takenOver bool
	// lostGateway is the last next hop of a multihop session that has no route, while that is
	// unresolved. IPv6 passes over a route whose gateway does not answer.
	lostGateway platform.NeighborKey
}

// Flow returns the addressing of the session's packets.
func (r Route) Flow(s Addressing) platform.Flow {
	return platform.Flow{
		Ethernet: r.Framed, SrcMAC: r.LocalMAC, DstMAC: r.PeerMAC,
		Src:        netip.AddrPortFrom(r.Local, s.SourcePort),
		Dst:        netip.AddrPortFrom(s.Path.Peer, s.Path.Port()),
		PayloadLen: int(s.PayloadLen),
		DSCP:       s.DSCP.Value(), HasDSCP: true,
	}
}

// neighbor returns the entry that the route depends on, which may be invalid.
func (r Route) neighbor() platform.NeighborKey {
	return cmp.Or(r.lostGateway, platform.NeighborKey{Link: r.Link, Addr: r.nextHop})
}

// withoutFound returns r with no found source or interface. It keeps what is known of
// the neighbour, which counts only if that is the next hop again.
func (r Route) withoutFound() Route {
	return Route{
		Location: hal.Location{PeerMAC: r.PeerMAC},
		Link:     r.Link, nextHop: r.nextHop, lostNeighbor: r.lostNeighbor, lostGateway: r.lostGateway,
	}
}
