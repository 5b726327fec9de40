package platform

import (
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
	request := lookupRequest(f.Dst.Addr(), f.Src.Addr(), link, f.TrafficClass())
	request.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, nl.Uint8Attr(unix.IPPROTO_UDP)))
	request.AddData(nl.NewRtAttr(unix.RTA_SPORT, nl.BEUint16Attr(f.Src.Port())))
	request.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(f.Dst.Port())))
	return n.lookup(request)
}

// lookupRequest names no user, so the kernel takes ours.
func lookupRequest(dst, source netip.Addr, link int, class uint8) *nl.NetlinkRequest {
	header := &nl.RtMsg{RtMsg: unix.RtMsg{
		Family: family(dst.Is6()), Dst_len: uint8(dst.BitLen()), Src_len: uint8(source.BitLen()), Tos: class,
	}}
	request := newRequest(unix.RTM_GETROUTE, 0, header, addressAttribute(unix.RTA_DST, dst))
	if source.IsValid() {
		request.AddData(addressAttribute(unix.RTA_SRC, source))
	}
	if link != 0 {
		request.AddData(uint32Attribute(unix.RTA_OIF, uint32(link)))
	}
	return request
}

func (n *Network) lookup(request *nl.NetlinkRequest) (Hop, error) {
	request.Sockets = n.lookups
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return Hop{}, err
	}
	if len(replies) == 0 {
		return Hop{}, unix.ENETUNREACH
	}
	header, rest := decode[unix.RtMsg](replies[0])
	hop := Hop{Local: header.Type == unix.RTN_LOCAL}
	for kind, value := range attributes(rest) {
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
