package sockets

import (
	"errors"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/platform"
)

// The source ports of RFC 5881 §4, and how many are tried if a session's own is taken.
const (
	firstSourcePort = 49152
	sourcePorts     = 16384
	portAttempts    = 64
)

// A StackPath says how a session sends through the host's stack. It has a UDP socket
// of its own for that, since IPsec policies and rules see the ports of no other kind.
// The one exception is a raw socket; see paths.Route.ToGateway.
type StackPath struct {
	from   netip.AddrPort
	to     netip.AddrPort // with the port zero for a raw socket, whose packets have their headers
	device int            // the interface or VRF to bind to, or zero
	class  uint8
	onLink bool // no gateway may be used
}

// NewStackPath returns the path of a session that cannot go around the stack.
func NewStackPath(r paths.Route, s paths.Addressing) StackPath {
	flow := r.Flow(s)
	path := StackPath{from: flow.Src, to: flow.Dst, device: r.Link, class: flow.TrafficClass()}
	switch {
	case !s.Path.Multihop:
		path.onLink = !r.NextHop.Via.IsValid()
	case !s.NextHop.Via.IsValid():
		path.device = r.Table
	case r.ToGateway(s):
		path.to = netip.AddrPortFrom(s.NextHop.Via, 0)
	}
	return path
}

func (p StackPath) raw() bool { return p.to.Port() == 0 }

// A Sender is the open socket of a StackPath.
type Sender struct {
	fd     int
	name   []byte
	flags  uintptr
	raw    bool
	packet []byte // the last that was sent
}

// Open opens the socket.
func (p StackPath) Open() (*Sender, error) {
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
	s := &Sender{fd: fd, name: socketName(p.to), raw: p.raw()}
	if p.onLink {
		s.flags = unix.MSG_DONTROUTE
	}
	return s, nil
}

// configure makes the socket's packets the same as prebuilt frames. Like those, they
// are never fragmented, and a path MTU that the kernel remembers does not stop them.
func (p StackPath) configure(fd int) error {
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
func (p StackPath) bind(fd int) (err error) {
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
		port = max(firstSourcePort+(port+1)%sourcePorts, firstSourcePort+1) // tcpdump misreads the first
	}
	return err
}

func socketName(to netip.AddrPort) []byte {
	if to.Addr().Is4() {
		return bytesOf(&unix.RawSockaddrInet4{Family: unix.AF_INET, Port: htons(to.Port()), Addr: to.Addr().As4()})
	}
	return bytesOf(&unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: htons(to.Port()), Addr: to.Addr().As16()})
}

// Send sends one packet at once, and returns zero or why it could not.
func (s *Sender) Send(headers platform.Headers, payload []byte) unix.Errno {
	s.packet = headers.Append(s.packet[:0], payload)
	data := s.packet
	if !s.raw {
		data = data[len(headers.Bytes):]
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(&data[0])),
		uintptr(len(data)), s.flags, uintptr(unsafe.Pointer(&s.name[0])), uintptr(len(s.name)))
	return errno
}

// Close closes the socket.
func (s *Sender) Close() { _ = unix.Close(s.fd) }
