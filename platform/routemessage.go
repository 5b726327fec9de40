package platform

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

func appendMessage(b []byte, kind, flags uint16, seq uint32, body []byte) []byte {
	b = binary.NativeEndian.AppendUint32(b, uint32(unix.SizeofNlMsghdr+len(body)))
	b = binary.NativeEndian.AppendUint16(b, kind)
	b = binary.NativeEndian.AppendUint16(b, flags|unix.NLM_F_REQUEST)
	b = binary.NativeEndian.AppendUint32(b, seq)
	b = binary.NativeEndian.AppendUint32(b, 0) // the port, which the kernel fills in
	return append(b, body...)
}

func appendAttribute(b []byte, kind uint16, value []byte) []byte {
	b = binary.NativeEndian.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value)))
	b = binary.NativeEndian.AppendUint16(b, kind)
	b = append(b, value...)
	return append(b, make([]byte, align(len(value))-len(value))...)
}

func appendUint32(b []byte, kind uint16, value uint32) []byte {
	var raw [4]byte
	binary.NativeEndian.PutUint32(raw[:], value)
	return appendAttribute(b, kind, raw[:])
}

func family(ipv6 bool) byte {
	if ipv6 {
		return unix.AF_INET6
	}
	return unix.AF_INET
}

func (c RouteChange) append(b []byte, seq uint32) []byte {
	body := make([]byte, unix.SizeofRtMsg, 128)
	body[0] = family(c.Prefix.Addr().Is6())
	body[1] = byte(c.Prefix.Bits())
	body[5] = routeProtocol
	body[6] = unix.RT_SCOPE_UNIVERSE
	body[7] = unix.RTN_UNICAST
	body = appendAttribute(body, unix.RTA_DST, c.Prefix.Addr().AsSlice())
	body = appendUint32(body, unix.RTA_TABLE, c.Table)
	body = appendUint32(body, unix.RTA_PRIORITY, c.Metric)
	// A deletion matches only our protocol. With the metric 0 it matches any metric,
	// so then its next hops have to tell it from a floating backup.
	switch {
	case len(c.Hops) == 0 && c.Metric == 0:
		return appendMessage(b, unix.RTM_DELROUTE, 0, seq, appendHops(body, c.Installed))
	case len(c.Hops) == 0:
		return appendMessage(b, unix.RTM_DELROUTE, 0, seq, body)
	case len(c.Installed) > 0:
		return appendMessage(b, unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, seq, appendHops(body, c.Hops))
	}
	return appendMessage(b, unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL, seq, appendHops(body, c.Hops))
}

func appendHops(body []byte, all []NextHop) []byte {
	ipv4 := body[0] == unix.AF_INET
	var hops []byte
	for _, hop := range all {
		gateway := appendAttribute(nil, unix.RTA_GATEWAY, hop.Via.AsSlice())
		if ipv4 && hop.Via.Is6() {
			via := binary.NativeEndian.AppendUint16(nil, unix.AF_INET6)
			gateway = appendAttribute(nil, unix.RTA_VIA, append(via, hop.Via.AsSlice()...))
		}
		var flags byte
		if hop.OnLink {
			flags = unix.RTNH_F_ONLINK
		}
		if len(all) == 1 {
			binary.NativeEndian.PutUint32(body[8:], uint32(flags))
			body = append(body, gateway...)
			return appendUint32(body, unix.RTA_OIF, uint32(hop.Link))
		}
		hops = binary.NativeEndian.AppendUint16(hops, uint16(unix.SizeofRtNexthop+len(gateway)))
		hops = append(hops, flags, 0)
		hops = binary.NativeEndian.AppendUint32(hops, uint32(hop.Link))
		hops = append(hops, gateway...)
	}
	if len(hops) > 0 {
		body = appendAttribute(body, unix.RTA_MULTIPATH, hops)
	}
	return body
}

func parseRoute(b []byte) (key RouteKey, hops []NextHop, ours bool) {
	if len(b) < unix.SizeofRtMsg || b[0] != unix.AF_INET && b[0] != unix.AF_INET6 {
		return key, nil, false
	}
	single := NextHop{OnLink: uint32Of(b[8:])&unix.RTNH_F_ONLINK != 0}
	dst := netip.IPv4Unspecified()
	if b[0] == unix.AF_INET6 {
		dst = netip.IPv6Unspecified()
	}
	for kind, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			dst, _ = netip.AddrFromSlice(value)
		case unix.RTA_TABLE:
			key.Table = uint32Of(value)
		case unix.RTA_PRIORITY:
			key.Metric = uint32Of(value)
		case unix.RTA_GATEWAY, unix.RTA_VIA:
			single.Via = gatewayOf(kind, value)
		case unix.RTA_OIF:
			single.Link = int(uint32Of(value))
		case unix.RTA_MULTIPATH:
			hops = parseHops(value)
		}
	}
	if len(hops) == 0 {
		hops = []NextHop{single}
	}
	key.Prefix = netip.PrefixFrom(dst, int(b[1]))
	return key, hops, b[5] == routeProtocol
}

func parseHops(b []byte) (hops []NextHop) {
	for len(b) >= unix.SizeofRtNexthop {
		length := int(binary.NativeEndian.Uint16(b))
		if length < unix.SizeofRtNexthop || length > len(b) {
			break
		}
		hop := NextHop{Link: int(uint32Of(b[4:])), OnLink: b[2]&unix.RTNH_F_ONLINK != 0}
		for kind, value := range attributes(b[unix.SizeofRtNexthop:length]) {
			if kind == unix.RTA_GATEWAY || kind == unix.RTA_VIA {
				hop.Via = gatewayOf(kind, value)
			}
		}
		hops = append(hops, hop)
		b = b[min(align(length), len(b)):]
	}
	return slices.Clip(hops)
}
