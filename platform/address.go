package platform

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"sort"
	"syscall"

	"golang.org/x/sys/unix"
)

// An Address is a usable IP address of this host.
type Address struct {
	Link   int
	Addr   netip.Addr
	Subnet netip.Prefix // on a point-to-point link, the far end
	// Deprecated is set for an IPv6 address that the kernel avoids as a source.
	Deprecated bool
	// Temporary is set for an IPv6 address that the kernel made for privacy, and will replace.
	Temporary bool
	// rank orders IPv6 addresses, which the kernel lists newest first: by age, with
	// temporary ones last.
	rank uint64
}

func (a Address) is(b Address) bool {
	return a.Link == b.Link && a.Addr == b.Addr && a.Subnet == b.Subnet
}

type addressTable struct {
	byAddr   addressLists[netip.Addr]
	bySubnet addressLists[netip.Prefix]
	perLink  map[addressClass]int
	lengths  [129]int // how many addresses have each prefix length
}

func newAddressTable() addressTable {
	return addressTable{
		byAddr:   addressLists[netip.Addr]{of: map[netip.Addr][]Address{}},
		bySubnet: addressLists[netip.Prefix]{of: map[netip.Prefix][]Address{}},
		perLink:  map[addressClass]int{},
	}
}

// An addressClass holds the addresses of one interface that can stand in for each other.
type addressClass struct {
	link            int
	ipv6, linkLocal bool
}

func (a Address) class() addressClass {
	return addressClass{a.Link, a.Addr.Is6(), a.Addr.IsLinkLocalUnicast()}
}

// HasSiblings reports whether a's interface has other addresses of its family and scope.
func (n *Network) HasSiblings(a Address) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.addresses.perLink[a.class()] > 1
}

// Addresses yields every address, in an order that is the same each time: IPv6
// ones by age, with temporary ones last.
func (n *Network) Addresses() iter.Seq[Address] {
	var all []Address
	n.mu.RLock()
	for _, owners := range n.addresses.byAddr.of {
		all = append(all, owners...)
	}
	n.mu.RUnlock()
	slices.SortFunc(all, func(a, b Address) int {
		return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.Link, b.Link), a.Addr.Compare(b.Addr))
	})
	return slices.Values(all)
}

// Owners yields the interfaces' entries for addr.
func (n *Network) Owners(addr netip.Addr) iter.Seq[Address] {
	return func(yield func(Address) bool) {
		n.mu.RLock()
		owners := n.addresses.byAddr.of[addr]
		n.mu.RUnlock()
		slices.Values(owners)(yield)
	}
}

// Facing yields the addresses whose subnet holds peer, the smallest subnet first.
func (n *Network) Facing(peer netip.Addr) iter.Seq[Address] {
	return func(yield func(Address) bool) {
		var subnets [][]Address
		n.mu.RLock()
		for bits := peer.BitLen(); bits >= 0; bits-- {
			if n.addresses.lengths[bits] > 0 {
				subnets = append(subnets, n.addresses.bySubnet.of[netip.PrefixFrom(peer, bits).Masked()])
			}
		}
		n.mu.RUnlock()
		for _, subnet := range subnets {
			for _, a := range subnet {
				if a.Addr != peer && !yield(a) {
					return
				}
			}
		}
	}
}

// absorb applies an address message, and reports whether that changed its address.
func (t *addressTable) absorb(m syscall.NetlinkMessage) (_ Address, changed bool) {
	a, usable := parseAddress(m.Data)
	if !a.Subnet.IsValid() {
		return a, false
	}
	usable = usable && m.Header.Type == unix.RTM_NEWADDR
	at := slices.IndexFunc(t.byAddr.of[a.Addr], a.is)
	known := at >= 0
	if known == usable && (!known || t.byAddr.of[a.Addr][at].Deprecated == a.Deprecated) {
		return a, false
	}
	if known {
		t.remove(a)
	}
	if usable {
		t.add(a)
	}
	return a, true
}

func (t *addressTable) add(a Address) {
	t.byAddr.add(a.Addr, a)
	t.bySubnet.add(a.Subnet, a)
	t.lengths[a.Subnet.Bits()]++
	t.perLink[a.class()]++
}

func (t *addressTable) remove(a Address) {
	t.byAddr.remove(a.Addr, a)
	t.bySubnet.remove(a.Subnet, a)
	t.lengths[a.Subnet.Bits()]--
	t.perLink[a.class()]--
	if t.perLink[a.class()] == 0 {
		delete(t.perLink, a.class())
	}
}

// share ends a batch of changes.
func (t *addressTable) share() {
	t.byAddr.unshared = nil
	t.bySubnet.unshared = nil
}

// addressLists has addresses by a key, oldest first. Readers hold the lists without a lock, so
// each is copied at its first change in a batch. All links' link-local addresses are in one.
type addressLists[K comparable] struct {
	of       map[K][]Address
	unshared map[K]bool
}

func (l *addressLists[K]) toChange(key K) []Address {
	if l.unshared[key] {
		return l.of[key]
	}
	if l.unshared == nil {
		l.unshared = map[K]bool{}
	}
	l.unshared[key] = true
	return slices.Clone(l.of[key])
}

func (l *addressLists[K]) add(key K, a Address) {
	list := l.toChange(key)
	at := sort.Search(len(list), func(i int) bool { return list[i].rank > a.rank })
	l.of[key] = slices.Insert(list, at, a)
}

func (l *addressLists[K]) remove(key K, a Address) {
	l.of[key] = slices.DeleteFunc(l.toChange(key), a.is)
	if len(l.of[key]) == 0 {
		delete(l.of, key)
	}
}

func parseAddress(b []byte) (a Address, usable bool) {
	header, rest := decode[unix.IfAddrmsg](b)
	ipv6 := header.Family == unix.AF_INET6
	if !isIP(header.Family) {
		return a, false
	}
	a.Link = int(header.Index)
	for kind, value := range attributes(rest) {
		switch {
		case kind == unix.IFA_LOCAL:
			a.Addr = addrOf(value)
		case kind == unix.IFA_ADDRESS:
			a.Subnet = netip.PrefixFrom(addrOf(value), int(header.Prefixlen)).Masked()
			a.Addr = cmp.Or(a.Addr, addrOf(value))
		case kind == unix.IFA_CACHEINFO && ipv6:
			times, _ := decode[unix.IfaCacheinfo](value)
			a.rank = uint64(header.Flags&unix.IFA_F_TEMPORARY)<<32 | uint64(times.Cstamp)
		}
	}
	a.Temporary = ipv6 && header.Flags&unix.IFA_F_TEMPORARY != 0
	a.Deprecated = ipv6 && header.Flags&unix.IFA_F_DEPRECATED != 0
	return a, header.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0
}
