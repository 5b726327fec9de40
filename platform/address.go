package platform

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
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
	byAddr   map[netip.Addr][]Address
	bySubnet map[netip.Prefix][]Address // oldest first
	perLink  map[addressClass]int
	lengths  [129]int // how many addresses have each prefix length
}

func newAddressTable() addressTable {
	return addressTable{
		byAddr:   map[netip.Addr][]Address{},
		bySubnet: map[netip.Prefix][]Address{},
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
	for _, owners := range n.addresses.byAddr {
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
		owners := n.addresses.byAddr[addr]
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
				subnets = append(subnets, n.addresses.bySubnet[netip.PrefixFrom(peer, bits).Masked()])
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
// Readers hold the slices without a lock, so elements are never overwritten.
func (t *addressTable) absorb(m syscall.NetlinkMessage) (_ Address, changed bool) {
	a, usable := parseAddress(m.Data)
	if !a.Subnet.IsValid() {
		return a, false
	}
	usable = usable && m.Header.Type == unix.RTM_NEWADDR
	at := slices.IndexFunc(t.byAddr[a.Addr], a.is)
	known := at >= 0
	if known == usable && (!known || t.byAddr[a.Addr][at].Deprecated == a.Deprecated) {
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
	t.byAddr[a.Addr] = append(t.byAddr[a.Addr], a)
	subnet := t.bySubnet[a.Subnet]
	if at := slices.IndexFunc(subnet, func(b Address) bool { return b.rank > a.rank }); at >= 0 {
		t.bySubnet[a.Subnet] = slices.Concat(subnet[:at], []Address{a}, subnet[at:])
	} else {
		t.bySubnet[a.Subnet] = append(subnet, a)
	}
	t.lengths[a.Subnet.Bits()]++
	t.perLink[a.class()]++
}

func (t *addressTable) remove(a Address) {
	unlist(t.byAddr, a.Addr, a)
	unlist(t.bySubnet, a.Subnet, a)
	t.lengths[a.Subnet.Bits()]--
	t.perLink[a.class()]--
	if t.perLink[a.class()] == 0 {
		delete(t.perLink, a.class())
	}
}

func unlist[K comparable](index map[K][]Address, key K, a Address) {
	index[key] = slices.DeleteFunc(slices.Clone(index[key]), a.is)
	if len(index[key]) == 0 {
		delete(index, key)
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
