package platform

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// routeProtocol marks our routes and rules. No registry has assigned it.
const routeProtocol = 181

// A RouteKey is what the kernel tells routes apart by.
type RouteKey struct {
	Prefix        netip.Prefix
	Table, Metric uint32
}

// A NextHop is a gateway. With Link zero, the kernel finds the interface.
type NextHop struct {
	Via    netip.Addr
	Link   int
	OnLink bool // Via is on Link, though in none of its subnets
}

// A RouteChange gives a route its next hops. With none, the route is deleted.
type RouteChange struct {
	RouteKey
	Hops []NextHop
	// Installed are the next hops that our route has now. If there are none, a
	// route with this key is somebody else's, and the change fails.
	Installed []NextHop
}

// A Router reads and writes the routes and rules that bear our mark, and no
// others. One goroutine at a time may use it.
type Router struct {
	fd      int
	monitor *monitor
	running sync.WaitGroup
}

// OpenRouter returns a Router. It calls meddled, on a goroutine of its own, with
// the key of each route that somebody else changes, or with the zero key when
// anything may have changed.
func OpenRouter(meddled func(RouteKey)) (_ *Router, err error) {
	r := &Router{}
	if r.fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE); err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	GrowBuffers(r.fd, 1<<20)
	_ = unix.SetsockoptInt(r.fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1) // only makes dumps shorter
	var self unix.Sockaddr
	if err = unix.Bind(r.fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err == nil {
		self, err = unix.Getsockname(r.fd)
	}
	if address, ok := self.(*unix.SockaddrNetlink); ok {
		r.monitor, err = openMonitor(4<<20, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE)
		if err == nil {
			err = r.monitor.ignore(address.Pid)
		}
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("follow the routing table: %w", err)
	}
	r.running.Go(func() { r.follow(meddled) })
	return r, nil
}

// Close releases the Router. Routes and rules stay.
func (r *Router) Close() {
	r.monitor.close()
	r.running.Wait()
	_ = unix.Close(r.fd)
}

func (r *Router) follow(meddled func(RouteKey)) {
	for {
		messages, err := r.monitor.read(false)
		if errors.Is(err, errMonitorClosed) {
			return
		}
		if err != nil {
			meddled(RouteKey{})
		}
		for _, m := range messages {
			switch m.Header.Type {
			case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
				if key, _, _ := parseRoute(m.Data); key.Prefix.IsValid() {
					meddled(key)
				}
			case unix.RTM_DELRULE:
				meddled(RouteKey{})
			}
		}
	}
}

// Routes returns our routes.
func (r *Router) Routes() (map[RouteKey][]NextHop, error) {
	routes := map[RouteKey][]NextHop{}
	header := [unix.SizeofRtMsg]byte{5: routeProtocol}
	return routes, r.dump(unix.RTM_GETROUTE, header, func(data []byte) {
		if key, hops, ours := parseRoute(data); ours && key.Prefix.IsValid() {
			routes[key] = append(routes[key], hops...)
		}
	})
}

// dump lists IPv4 and IPv6 objects. A dump that a change interrupts is not
// repeated, since that change is reported too.
func (r *Router) dump(kind uint16, header [unix.SizeofRtMsg]byte, each func([]byte)) error {
	buf := make([]byte, 64<<10)
	for _, header[0] = range []byte{unix.AF_INET, unix.AF_INET6} {
		if _, err := unix.Write(r.fd, appendMessage(nil, kind, unix.NLM_F_DUMP, 0, header[:])); err != nil {
			return err
		}
		for done := false; !done; {
			messages, err := r.receive(buf, 0)
			if err != nil {
				return err
			}
			for _, m := range messages {
				// The error is that of a kernel without this family, or without rules.
				if done = m.Header.Type == unix.NLMSG_DONE || m.Header.Type == unix.NLMSG_ERROR; !done && len(m.Data) > 0 && m.Data[0] == header[0] {
					each(m.Data)
				}
			}
		}
	}
	return nil
}

func (r *Router) receive(buf []byte, flags int) ([]syscall.NetlinkMessage, error) {
	for {
		n, _, err := unix.Recvfrom(r.fd, buf, flags)
		if err == nil {
			return syscall.ParseNetlinkMessage(buf[:n])
		}
		if !errors.Is(err, unix.EINTR) {
			return nil, err
		}
	}
}

// Change carries out changes, each in one step, and returns an error or nil for each.
func (r *Router) Change(changes []RouteChange) []error {
	return r.request(len(changes), func(b []byte, i int) []byte { return changes[i].append(b, uint32(i)) })
}

// request sends n messages, many in one system call. The kernel works through
// them before that returns, and answers only those that fail.
func (r *Router) request(n int, build func(b []byte, i int) []byte) []error {
	const batch = 64
	errs := make([]error, n)
	var out []byte
	var in [8 << 10]byte
	for first := 0; first < n; first += batch {
		end := min(first+batch, n)
		out = out[:0]
		for i := first; i < end; i++ {
			out = build(out, i)
		}
		_, err := unix.Write(r.fd, out)
		for err == nil {
			var messages []syscall.NetlinkMessage
			messages, err = r.receive(in[:], unix.MSG_DONTWAIT)
			for _, m := range messages {
				if code := -int32(uint32Of(m.Data)); m.Header.Type == unix.NLMSG_ERROR && int(m.Header.Seq) < n && code != 0 {
					errs[m.Header.Seq] = syscall.Errno(code)
				}
			}
		}
		for i := first; i < end && !errors.Is(err, unix.EAGAIN); i++ {
			errs[i] = err
		}
	}
	return errs
}

func appendMessage(b []byte, kind, flags uint16, seq uint32, body []byte) []byte {
	b = binary.NativeEndian.AppendUint32(b, uint32(unix.SizeofNlMsghdr+len(body)))
	b = binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(b, kind), flags|unix.NLM_F_REQUEST)
	return append(binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(b, seq), 0), body...)
}

func appendAttribute(b []byte, kind uint16, value []byte) []byte {
	b = binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value))), kind)
	return append(append(b, value...), make([]byte, align(len(value))-len(value))...)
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
	body := append(make([]byte, 0, 128), family(c.Prefix.Addr().Is6()), byte(c.Prefix.Bits()), 0, 0, 0, routeProtocol, unix.RT_SCOPE_UNIVERSE, unix.RTN_UNICAST, 0, 0, 0, 0)
	body = appendAttribute(body, unix.RTA_DST, c.Prefix.Addr().AsSlice())
	body = appendUint32(appendUint32(body, unix.RTA_TABLE, c.Table), unix.RTA_PRIORITY, c.Metric)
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
	var hops []byte
	for _, hop := range all {
		gateway, flags := appendAttribute(nil, unix.RTA_GATEWAY, hop.Via.AsSlice()), byte(0)
		if hop.OnLink {
			flags = unix.RTNH_F_ONLINK
		}
		if len(all) == 1 {
			binary.NativeEndian.PutUint32(body[8:], uint32(flags))
			body = appendUint32(append(body, gateway...), unix.RTA_OIF, uint32(hop.Link))
			break
		}
		hops = append(binary.NativeEndian.AppendUint16(hops, uint16(unix.SizeofRtNexthop+len(gateway))), flags, 0)
		hops = append(binary.NativeEndian.AppendUint32(hops, uint32(hop.Link)), gateway...)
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
	dst, single := netip.IPv4Unspecified(), NextHop{}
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
		case unix.RTA_GATEWAY:
			single.Via = addrOf(value)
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
		hop := NextHop{Link: int(uint32Of(b[4:]))}
		for kind, value := range attributes(b[unix.SizeofRtNexthop:length]) {
			if kind == unix.RTA_GATEWAY {
				hop.Via = addrOf(value)
			}
		}
		hops, b = append(hops, hop), b[min(align(length), len(b)):]
	}
	return slices.Clip(hops)
}
