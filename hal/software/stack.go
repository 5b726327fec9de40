package software

import (
	"errors"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
)

// The source ports of RFC 5881 §4, and how many are tried if a session's own is taken.
const (
	firstSourcePort = 49152
	sourcePorts     = 16384
	portAttempts    = 64
)

// A stackPath says how a session sends through the host's stack. It has a UDP socket
// of its own for that, since IPsec policies and rules see the ports of no other kind.
// The one exception is a raw socket; see paths.Route.ToGateway.
type stackPath struct {
	from   netip.AddrPort
	to     netip.AddrPort // with the port zero for a raw socket, whose packets have their headers
	device int            // the interface or VRF to bind to, or zero
	class  uint8
	onLink bool // no gateway may be used
}

func newStackPath(r paths.Route, s paths.Addressing) stackPath {
	flow := r.Flow(s)
	path := stackPath{from: flow.Src, to: flow.Dst, device: r.Link, class: flow.TrafficClass()}
	switch {
	case !s.Path.Multihop:
		path.onLink = true
	case !s.NextHop.Via.IsValid():
		path.device = r.Table
	case r.ToGateway(s):
		path.to = netip.AddrPortFrom(s.NextHop.Via, 0)
	}
	return path
}

func (p stackPath) raw() bool { return p.to.Port() == 0 }

// A sender is the open socket of a stackPath.
type sender struct {
	fd    int
	name  []byte
	flags uintptr
}

func (p stackPath) open() (*sender, error) {
	family := unix.AF_INET6
	if p.to.Addr().Is4() {
		family = unix.AF_INET
	}
	kind := unix.SOCK_DGRAM
	protocol := unix.IPPROTO_UDP
	if p.raw() {
		kind = unix.SOCK_RAW
		protocol = unix.IPPROTO_RAW
	}
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, err
	}
	err = p.configure(fd)
	if err == nil {
		err = p.bind(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	s := &sender{fd: fd, name: socketName(p.to)}
	if p.onLink {
		s.flags = unix.MSG_DONTROUTE
	}
	return s, nil
}

// configure makes the socket's packets the same as prebuilt frames. Like those, they
// are never fragmented, and a path MTU that the kernel remembers does not stop them.
func (p stackPath) configure(fd int) error {
	type option struct{ level, name, value int }
	options := []option{
		{unix.IPPROTO_IP, unix.IP_TTL, 255},
		{unix.IPPROTO_IP, unix.IP_TOS, int(p.class)},
		{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE},
		{unix.IPPROTO_IP, unix.IP_FREEBIND, 1},
	}
	if p.to.Addr().Is6() {
		options = []option{
			{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 255},
			{unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(p.class)},
			{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE},
			{unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1},
			{unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1},
			{unix.IPPROTO_IPV6, unix.IPV6_AUTOFLOWLABEL, 0},
		}
	}
	options = append(options,
		option{unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority}, // after IP_TOS, which sets it too
		option{unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, p.device},
		option{unix.SOL_SOCKET, unix.SO_RCVBUF, 0}) // the least, as nothing is read
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return err
		}
	}
	return nil
}

// bind takes the session's source port, or the next that no other program has.
func (p stackPath) bind(fd int) (err error) {
	port := int(p.from.Port())
	for range portAttempts {
		var address unix.Sockaddr = &unix.SockaddrInet6{Addr: p.from.Addr().As16(), Port: port}
		if p.from.Addr().Is4() {
			address = &unix.SockaddrInet4{Addr: p.from.Addr().As4(), Port: port}
		}
		err = unix.Bind(fd, address)
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
		port = firstSourcePort + (port+1)%sourcePorts
	}
	return err
}

func socketName(to netip.AddrPort) []byte {
	if to.Addr().Is4() {
		return bytesOf(&unix.RawSockaddrInet4{Family: unix.AF_INET, Port: htons(to.Port()), Addr: to.Addr().As4()})
	}
	return bytesOf(&unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: htons(to.Port()), Addr: to.Addr().As16()})
}

// sendByStack sends l.payload at once. The socket is opened when it is first needed,
// so after a failure the next packet tries again.
func (l *loop) sendByStack(s *session) {
	to := l.senders[s]
	if to == nil {
		var err error
		to, err = s.stack.open()
		if err != nil {
			s.counters.noteUnsent(err)
			return
		}
		l.senders[s] = to
	}
	l.packet = s.headers.Append(l.packet[:0], l.payload)
	data := l.packet
	if !s.stack.raw() {
		data = data[len(s.headers.Bytes):]
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(to.fd), uintptr(unsafe.Pointer(&data[0])),
		uintptr(len(data)), to.flags, uintptr(unsafe.Pointer(&to.name[0])), uintptr(len(to.name)))
	if errno != 0 {
		s.counters.noteUnsent(errno)
		return
	}
	s.counters.noteSent(l.now)
}

func (l *loop) closeSender(s *session) {
	if to := l.senders[s]; to != nil {
		_ = unix.Close(to.fd)
		delete(l.senders, s)
	}
}

// describeUnsent says why the kernel did not take a packet.
func describeUnsent(errno unix.Errno) string {
	switch errno {
	case 0:
		return ""
	case unix.EPERM:
		return "the firewall or an IPsec policy blocks them"
	case unix.EMSGSIZE:
		return "they exceed the MTU, with their padding and any IPsec headers"
	default:
		return errno.Error()
	}
}
