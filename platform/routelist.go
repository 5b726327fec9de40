package platform

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// List returns the routes that bear our mark, the live routes of other programs to these prefixes,
// and the IPv6 routes into which one of our next hops may have been merged. Those with one prefix
// and table are in the order in which the kernel prefers them.
//
// It reads every route of the host. While others change those, it may miss some.
func (*Router) List(prefixes map[netip.Prefix]bool) (routes []Route, err error) {
	var lengths [129]bool
	for prefix := range prefixes {
		lengths[prefix.Bits()] = true
	}
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		request := newRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP, &nl.RtMsg{RtMsg: unix.RtMsg{Family: family}})
		err = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(data []byte) bool {
			// The header alone rules out most of a full table.
			header := nl.DeserializeRtMsg(data).RtMsg
			mayHideOurs := family == unix.AF_INET6 && isHostsOwn(header.Protocol)
			mayMatter := header.Protocol == routeProtocol || lengths[header.Dst_len] || mayHideOurs
			if header.Family != family || !mayMatter || !isGeneral(header) {
				return true
			}
			route := parseRoute(data)
			isRival := prefixes[route.Prefix] && header.Flags&unix.RTNH_F_DEAD == 0
			if route.Ours || isRival || mayHideOurs && len(route.Hops) > 1 {
				routes = append(routes, route)
			}
			return true
		})
		if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) && !errors.Is(err, unix.EAFNOSUPPORT) {
			return nil, fmt.Errorf("list the routes: %w", err)
		}
	}
	return routes, nil
}

// isHostsOwn reports whether a protocol is that of an operator or a network manager. A routing
// daemon has metrics of its own, and too many routes to search.
func isHostsOwn(protocol uint8) bool {
	return protocol <= unix.RTPROT_STATIC || protocol == unix.RTPROT_RA || protocol == unix.RTPROT_DHCP
}

// isGeneral reports whether a route is for all packets to its prefix.
func isGeneral(header unix.RtMsg) bool {
	return header.Tos == 0 && header.Src_len == 0 && header.Flags&unix.RTM_F_CLONED == 0
}
