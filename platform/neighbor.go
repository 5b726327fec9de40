package platform

import (
	"net/netip"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A NeighborKey names an ARP or ND entry.
type NeighborKey struct {
	Link int
	Addr netip.Addr
}

// A Neighbor is a resolved ARP or ND entry.
type Neighbor struct {
	MAC       [6]byte
	static    bool          // somebody else's to maintain
	confirmed time.Duration // since Network.opened
}

// A packedKey is a NeighborKey in 24 bytes without a pointer. A host can have 100,000.
type packedKey struct {
	addr [16]byte
	link int32
	is4  bool
}

func (k NeighborKey) packed() packedKey {
	return packedKey{addr: k.Addr.As16(), link: int32(k.Link), is4: k.Addr.Is4()}
}

// Answered returns when a neighbour last proved that it hears us, as by a reply to ARP or ND.
// That is the zero time if it is unresolved, and now if its entry is static and so is never checked.
func (n *Network) Answered(key NeighborKey) time.Time {
	neighbor, ok := n.Neighbor(key)
	switch {
	case !ok:
		return time.Time{}
	case neighbor.static:
		return time.Now()
	}
	return n.opened.Add(neighbor.confirmed)
}

// Neighbor returns the entry for key, if it is resolved.
func (n *Network) Neighbor(key NeighborKey) (Neighbor, bool) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	neighbor, ok := n.neighbors[key.packed()]
	return neighbor, ok
}

// Solicit has the kernel resolve a neighbour, or confirm the MAC that it knows.
// Prebuilt frames bypass the neighbour table, so nothing else would prompt it.
// Static entries are left alone.
func (n *Network) Solicit(key NeighborKey) error {
	request := &netlink.Neigh{LinkIndex: key.Link, IP: key.Addr.AsSlice(), Flags: unix.NTF_USE}
	if known, ok := n.Neighbor(key); ok {
		if known.static {
			return nil
		}
		request.Flags = 0
		request.State = unix.NUD_PROBE
	}
	return n.handle.NeighSet(request)
}

// ndaCacheinfo is struct nda_cacheinfo. Its ages are in hundredths of a second.
type ndaCacheinfo struct{ Confirmed, Used, Updated, References uint32 }

func (n *Network) absorbNeighborLocked(m syscall.NetlinkMessage) (key NeighborKey, changed bool) {
	header, rest := decode[unix.NdMsg](m.Data)
	if !isIP(header.Family) || header.Flags&unix.NTF_PROXY != 0 {
		return key, false
	}
	key.Link = int(header.Ifindex)
	state := header.State
	learnedElsewhere := header.Flags&unix.NTF_EXT_LEARNED != 0
	neighbor := Neighbor{static: state&(unix.NUD_PERMANENT|unix.NUD_NOARP) != 0 || learnedElsewhere}
	resolved := false
	for kind, value := range attributes(rest) {
		switch kind {
		case unix.NDA_DST:
			key.Addr = addrOf(value)
		case unix.NDA_LLADDR:
			resolved = copy(neighbor.MAC[:], value) == len(neighbor.MAC)
		case unix.NDA_CACHEINFO:
			ages, _ := decode[ndaCacheinfo](value)
			neighbor.confirmed = time.Since(n.opened) - time.Duration(ages.Confirmed)*10*time.Millisecond
		}
	}
	old, known := n.neighbors[key.packed()]
	if !resolved || m.Header.Type == unix.RTM_DELNEIGH || state&(unix.NUD_FAILED|unix.NUD_INCOMPLETE) != 0 {
		delete(n.neighbors, key.packed())
		return key, known
	}
	n.neighbors[key.packed()] = neighbor
	return key, !known || old.MAC != neighbor.MAC
}
