package platform

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Hop is the kernel's answer to a route lookup.
type Hop struct {
	Link    int
	Gateway netip.Addr // invalid if the destination is on the link
	Source  netip.Addr
	Local   bool // the destination is this host
	// Encapsulated is set if the route adds headers, such as MPLS labels.
	Encapsulated bool
}

// Lookup asks the kernel how it would reach dst. Source may be invalid, and
// link, which is an interface or a VRF, may be zero.
func (n *Network) Lookup(dst, source netip.Addr, link int) (Hop, error) {
	return n.lookup(lookupRequest(dst, source, link, 0))
}

// LookupFlow is Lookup for the datagrams of a flow, as this process would send them.
// So rules and multipath hashes see their protocol, ports, DSCP and user.
func (n *Network) LookupFlow(f Flow, link int) (Hop, error) {
	b := lookupRequest(f.Dst.Addr(), f.Src.Addr(), link, f.TrafficClass())
	b = appendAttribute(b, unix.RTA_IP_PROTO, []byte{unix.IPPROTO_UDP})
	b = appendAttribute(b, unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, f.Src.Port()))
	b = appendAttribute(b, unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, f.Dst.Port()))
	return n.lookup(b)
}

// lookupRequest names no user, so the kernel takes ours.
func lookupRequest(dst, source netip.Addr, link int, class uint8) []byte {
	b := make([]byte, unix.SizeofRtMsg, 96)
	b[0] = family(dst.Is6())
	b[1] = byte(dst.BitLen())
	b[2] = byte(source.BitLen())
	b[3] = class
	b = appendAttribute(b, unix.RTA_DST, dst.AsSlice())
	if source.IsValid() {
		b = appendAttribute(b, unix.RTA_SRC, source.AsSlice())
	}
	if link != 0 {
		b = appendUint32(b, unix.RTA_OIF, uint32(link))
	}
	return b
}

func (n *Network) lookup(body []byte) (Hop, error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	request.Sockets = n.lookups
	request.AddRawData(body)
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return Hop{}, err
	}
	if len(replies) == 0 || len(replies[0]) < unix.SizeofRtMsg {
		return Hop{}, unix.ENETUNREACH
	}
	hop := Hop{Local: replies[0][7] == unix.RTN_LOCAL}
	for kind, value := range attributes(replies[0][unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_OIF:
			hop.Link = int(uint32Of(value))
		case unix.RTA_GATEWAY, unix.RTA_VIA:
			hop.Gateway = gatewayOf(kind, value)
		case unix.RTA_PREFSRC:
			hop.Source = addrOf(value)
		case unix.RTA_ENCAP:
			hop.Encapsulated = true
		}
	}
	return hop, nil
}

// gatewayOf reads an RTA_GATEWAY, or an RTA_VIA, whose address follows its family.
func gatewayOf(kind uint16, value []byte) netip.Addr {
	if kind == unix.RTA_VIA && len(value) >= 2 {
		return addrOf(value[2:])
	}
	return addrOf(value)
}

func addrOf(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b)
	return addr.Unmap()
}
