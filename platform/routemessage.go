package platform

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// request returns the message that carries out the change.
func (c RouteChange) request() *nl.NetlinkRequest {
	// A deletion matches only our protocol. With the metric 0 it matches any metric,
	// so then its next hops have to tell it from a floating backup.
	switch {
	case len(c.Hops) == 0 && c.Metric == 0:
		return routeRequest(unix.RTM_DELROUTE, 0, c.RouteKey, c.Installed)
	case len(c.Hops) == 0:
		return routeRequest(unix.RTM_DELROUTE, 0, c.RouteKey, nil)
	case len(c.Installed) > 0:
		return routeRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, c.RouteKey, c.Hops)
	}
	return routeRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL, c.RouteKey, c.Hops)
}

func routeRequest(kind, flags int, key RouteKey, hops []NextHop) *nl.NetlinkRequest {
	dst := key.Prefix.Addr()
	header := &nl.RtMsg{RtMsg: unix.RtMsg{
		Family: family(dst.Is6()), Dst_len: uint8(key.Prefix.Bits()),
		Protocol: routeProtocol, Scope: unix.RT_SCOPE_NOWHERE, Type: unix.RTN_UNICAST,
	}}
	request := newRequest(kind, flags, header, addressAttribute(unix.RTA_DST, dst),
		uint32Attribute(unix.RTA_TABLE, key.Table), uint32Attribute(unix.RTA_PRIORITY, key.Metric))
	if len(hops) == 0 {
		return request
	}
	first := hops[0]
	adding := kind == unix.RTM_NEWROUTE
	if adding {
		header.Scope = scopeOf(hops)
	}
	if adding && first.Source.IsValid() {
		request.AddData(addressAttribute(unix.RTA_PREFSRC, first.Source))
	}
	// Only a list of next hops has a place for weights.
	if len(hops) > 1 || adding && first.Weight != 0 {
		request.AddData(multipathAttribute(dst, hops))
		return request
	}
	header.Flags = uint32(first.flags())
	request.Data = append(request.Data, first.gateway(dst)...)
	request.AddData(uint32Attribute(unix.RTA_OIF, uint32(first.Link)))
	return request
}

func scopeOf(hops []NextHop) uint8 {
	if len(hops) == 1 && !hops[0].Via.IsValid() {
		return unix.RT_SCOPE_LINK
	}
	return unix.RT_SCOPE_UNIVERSE
}

func multipathAttribute(dst netip.Addr, hops []NextHop) *nl.RtAttr {
	multipath := nl.NewRtAttr(unix.RTA_MULTIPATH, nil)
	for _, hop := range hops {
		multipath.AddChild(&nl.RtNexthop{
			RtNexthop: unix.RtNexthop{Flags: hop.flags(), Ifindex: int32(hop.Link), Hops: uint8(max(hop.Weight-1, 0))},
			Children:  hop.gateway(dst),
		})
	}
	return multipath
}

func (h NextHop) flags() uint8 {
	if h.OnLink {
		return unix.RTNH_F_ONLINK
	}
	return 0
}

// gateway returns the attribute that names the gateway in a route to dst, if there is one.
func (h NextHop) gateway(dst netip.Addr) []nl.NetlinkRequestData {
	switch {
	case !h.Via.IsValid():
		return nil
	case dst.Is4() && h.Via.Is6():
		via := netlink.Via{AddrFamily: unix.AF_INET6, Addr: h.Via.AsSlice()}
		encoded, _ := via.Encode() // into memory, which cannot fail
		return []nl.NetlinkRequestData{nl.NewRtAttr(unix.RTA_VIA, encoded)}
	}
	return []nl.NetlinkRequestData{addressAttribute(unix.RTA_GATEWAY, h.Via)}
}

// gatewayOf reads an RTA_GATEWAY or an RTA_VIA.
func gatewayOf(kind uint16, value []byte) netip.Addr {
	if kind == unix.RTA_GATEWAY {
		return addrOf(value)
	}
	var via netlink.Via
	_ = via.Decode(value) // one of another family than IP's has no address
	return addrOf(via.Addr)
}

// parseRoute returns zero for a route of another family than IP's.
func parseRoute(b []byte) (route Route) {
	header, rest := decode[unix.RtMsg](b)
	if !isIP(header.Family) {
		return route
	}
	single := NextHop{OnLink: header.Flags&unix.RTNH_F_ONLINK != 0}
	var source netip.Addr
	dst := netip.IPv4Unspecified()
	if header.Family == unix.AF_INET6 {
		dst = netip.IPv6Unspecified()
	}
	for kind, value := range attributes(rest) {
		switch kind {
		case unix.RTA_DST:
			dst, _ = netip.AddrFromSlice(value)
		case unix.RTA_TABLE:
			route.Table = uint32Of(value)
		case unix.RTA_PRIORITY:
			route.Metric = uint32Of(value)
		case unix.RTA_PREFSRC:
			source = addrOf(value)
		case unix.RTA_GATEWAY, unix.RTA_VIA:
			single.Via = gatewayOf(kind, value)
		case unix.RTA_OIF:
			single.Link = int(uint32Of(value))
		case unix.RTA_MULTIPATH:
			route.Hops = parseHops(value)
		}
	}
	if len(route.Hops) == 0 {
		route.Hops = []NextHop{single}
	}
	route.Hops[0].Source = source
	route.Prefix = netip.PrefixFrom(dst, int(header.Dst_len))
	route.Ours = header.Protocol == routeProtocol
	return route
}

func parseHops(b []byte) (hops []NextHop) {
	for {
		header, rest := decode[unix.RtNexthop](b)
		length := int(header.Len) - unix.SizeofRtNexthop // of its attributes
		if length < 0 || length > len(rest) {
			return slices.Clip(hops)
		}
		hop := NextHop{Link: int(header.Ifindex), OnLink: header.Flags&unix.RTNH_F_ONLINK != 0}
		if header.Hops > 0 {
			hop.Weight = int(header.Hops) + 1
		}
		for kind, value := range attributes(rest[:length]) {
			if kind == unix.RTA_GATEWAY || kind == unix.RTA_VIA {
				hop.Via = gatewayOf(kind, value)
			}
		}
		hops = append(hops, hop)
		b = rest[length:]
	}
}
