package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// routeProtocol marks our routes and rules. No registry has assigned it.
const routeProtocol = 181

// A RouteKey is what the kernel tells routes apart by.
type RouteKey struct {
	Prefix        netip.Prefix
	Table, Metric uint32
}

// A NextHop is a gateway, or without Via a link alone. With Link zero, the kernel finds the interface.
type NextHop struct {
	Via    netip.Addr
	Link   int
	OnLink bool // Via is on Link, though in none of its subnets
	// Weight is its share of the route's traffic, from 2 to 256, or zero for 1. The kernel tells
	// it only of a route with several next hops.
	Weight int
	// Source, unless zero, is the address that this host prefers to send from. The next hops
	// of an IPv4 route share one, which is the first's.
	Source netip.Addr
}

// A Route is one entry of the kernel's tables. Several may have one key. The kernel lists as one
// entry the IPv6 routes that have a key and gateways, whoever has added each.
type Route struct {
	RouteKey
	Hops []NextHop
	// Ours is set by List if the route bears our mark. In IPv6 that holds for its first next hop alone.
	Ours bool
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
// others. One goroutine at a time may use it, and any other may call List.
type Router struct {
	fd      int
	port    uint32 // that of fd, whose changes are no news
	monitor *monitor
	running sync.WaitGroup
}

// OpenRouter returns a Router. It calls changed, on a goroutine of its own, with
// the key of each route that somebody else changes, or with the zero key when
// anything may have changed.
func OpenRouter(changed func(RouteKey)) (_ *Router, err error) {
	r := &Router{}
	r.fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	GrowBuffers(r.fd, 1<<20)
	_ = unix.SetsockoptInt(r.fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1) // only makes dumps shorter
	var self unix.Sockaddr
	err = unix.Bind(r.fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	if err == nil {
		self, err = unix.Getsockname(r.fd)
	}
	if address, ok := self.(*unix.SockaddrNetlink); ok {
		r.port = address.Pid
		r.monitor, err = openMonitor(4 << 20)
		if err == nil {
			err = r.monitor.subscribe(routeInterest{all: true}, r.port)
		}
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("follow the routing table: %w", err)
	}
	r.running.Go(func() { r.follow(changed) })
	return r, nil
}

// FollowOnly lets the Router keep quiet about routes to other prefixes than these, and
// about rules too if there are none and rules is false. The kernel then drops such news.
func (r *Router) FollowOnly(prefixes []netip.Prefix, rules bool) error {
	var interest routeInterest
	for _, prefix := range prefixes {
		interest.covering = append(interest.covering, prefix.Addr())
	}
	if rules && len(prefixes) == 0 {
		// Any interest brings the rules with it, and next to no route holds this address.
		interest.covering = []netip.Addr{netip.IPv4Unspecified()}
	}
	return r.monitor.subscribe(interest, r.port)
}

// Close releases the Router. Routes and rules stay.
func (r *Router) Close() {
	r.monitor.close()
	r.running.Wait()
	_ = unix.Close(r.fd)
}

func (r *Router) follow(changed func(RouteKey)) {
	for {
		messages, err := r.monitor.read(false)
		if errors.Is(err, errMonitorClosed) {
			return
		}
		if err != nil {
			changed(RouteKey{})
		}
		for _, m := range messages {
			switch m.Header.Type {
			case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
				if route := parseRoute(m.Data); route.Prefix.IsValid() {
					changed(route.RouteKey)
				}
			case unix.RTM_DELRULE:
				changed(RouteKey{})
			}
		}
	}
}

// Routes returns our routes.
//
// Deprecated: It cannot tell our IPv6 next hops from another program's. Use List.
func (r *Router) Routes() (map[RouteKey][]NextHop, error) {
	routes := map[RouteKey][]NextHop{}
	return routes, r.dump(unix.RTM_GETROUTE, unix.RtMsg{Protocol: routeProtocol}, func(data []byte) {
		if route := parseRoute(data); route.Ours {
			routes[route.RouteKey] = append(routes[route.RouteKey], route.Hops...)
		}
	})
}

// dump lists IPv4 and IPv6 objects. A dump that a change interrupts is not
// repeated, since that change is reported too.
func (r *Router) dump(kind int, filter unix.RtMsg, each func([]byte)) error {
	buf := make([]byte, 64<<10)
	for _, filter.Family = range []uint8{unix.AF_INET, unix.AF_INET6} {
		request := newRequest(kind, unix.NLM_F_DUMP, &nl.RtMsg{RtMsg: filter})
		if _, err := unix.Write(r.fd, request.Serialize()); err != nil {
			return err
		}
		for done := false; !done; {
			messages, err := r.receive(buf, 0)
			if err != nil {
				return err
			}
			for _, m := range messages {
				// The error is that of a kernel without this family, or without rules.
				done = m.Header.Type == unix.NLMSG_DONE || m.Header.Type == unix.NLMSG_ERROR
				header, _ := decode[unix.RtMsg](m.Data)
				if !done && header.Family == filter.Family {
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
//
// Deprecated: The kernel replaces a route by its key, whoever owns it. Use Add and Delete.
func (r *Router) Change(changes []RouteChange) []error {
	return r.request(len(changes), func(i int) *nl.NetlinkRequest { return changes[i].request() })
}

// Add adds routes, each behind those that have its key, and returns an error or nil for each.
// The error is EEXIST if that very route is there, or in IPv6 anybody's with that next hop.
func (r *Router) Add(routes []Route) []error {
	return r.requestEach(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_APPEND, routes)
}

// Check returns for each IPv4 route why Add would refuse it, or nil. It changes nothing.
func (r *Router) Check(routes []Route) []error {
	// The kernel judges a route before it finds that it may neither make one nor replace one.
	errs := r.requestEach(unix.RTM_NEWROUTE, unix.NLM_F_EXCL, routes)
	for i, err := range errs {
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EEXIST) {
			errs[i] = nil
		}
	}
	return errs
}

// Delete deletes routes of ours, and returns an error or nil for each. That is ESRCH if there
// was none. In IPv6 it deletes the next hops that it is given.
//
// In IPv4 it deletes our oldest route with the key whose next hops are the first of those given.
// If one is given, that is any which starts with it. The metric 0 matches any, the lowest first.
func (r *Router) Delete(routes []Route) []error {
	return r.requestEach(unix.RTM_DELROUTE, 0, routes)
}

func (r *Router) requestEach(kind, flags int, routes []Route) []error {
	return r.request(len(routes), func(i int) *nl.NetlinkRequest {
		return routeRequest(kind, flags, routes[i].RouteKey, routes[i].Hops)
	})
}

// request sends n messages, many in one system call. The kernel works through
// them before that returns, and answers only those that fail.
func (r *Router) request(n int, build func(i int) *nl.NetlinkRequest) []error {
	const batch = 64
	errs := make([]error, n)
	var out []byte
	var in [8 << 10]byte
	for first := 0; first < n; first += batch {
		end := min(first+batch, n)
		out = out[:0]
		for i := first; i < end; i++ {
			request := build(i)
			request.Seq = uint32(i)
			out = append(out, request.Serialize()...)
		}
		_, err := unix.Write(r.fd, out)
		for err == nil {
			var messages []syscall.NetlinkMessage
			messages, err = r.receive(in[:], unix.MSG_DONTWAIT)
			for _, m := range messages {
				code := -int32(uint32Of(m.Data))
				if m.Header.Type == unix.NLMSG_ERROR && int(m.Header.Seq) < n && code != 0 {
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
