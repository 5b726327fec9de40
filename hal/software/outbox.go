package software

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/platform"
)

// All sessions send through three sockets. We write the UDP header, so each
// session has its own source port without a descriptor.
const (
	viaLink = iota // a packet socket
	viaIPv4        // raw sockets, for what has to go through the IP stack
	viaIPv6
	outboxes
)

const (
	sendBuffer      = 16 << 20
	controlPriority = 6 // the highest that needs no privilege
)

// A destination is a session's socket, with its address and ancillary data.
type destination struct {
	socket  int
	name    []byte
	control []byte
}

func newDestination(r paths.Route, s hal.Session) destination {
	if r.Framed || r.Bare {
		protocol := htons(platform.EtherType(s.Path.Peer))
		name := unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: protocol, Ifindex: int32(r.Link)}
		return destination{socket: viaLink, name: bytesOf(&name)}
	}
	// A raw socket routes by the address that it is given, not by the header.
	to := s.Path.Peer
	link := r.Link
	switch via := s.NextHop.Via; {
	case s.Path.Multihop && !via.IsValid():
		link = r.Table
	case s.Path.Multihop && via.Is4() == to.Is4():
		to = via
	}
	if to.Is4() {
		name := unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.As4()}
		info := unix.Inet4Pktinfo{Ifindex: int32(link), Spec_dst: r.Local.As4()}
		return destination{socket: viaIPv4, name: bytesOf(&name), control: unix.PktInfo4(&info)}
	}
	name := unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.As16(), Scope_id: uint32(link)}
	info := unix.Inet6Pktinfo{Ifindex: uint32(link), Addr: r.Local.As16()}
	return destination{socket: viaIPv6, name: bytesOf(&name), control: unix.PktInfo6(&info)}
}

func bytesOf[T unix.RawSockaddrLinklayer | unix.RawSockaddrInet4 | unix.RawSockaddrInet6](name *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(name)), unsafe.Sizeof(*name))
}

// htons returns v in network byte order.
func htons(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// An outbox gathers packets for one sendmmsg call.
type outbox struct {
	fd       int // zero if not open
	n        int
	messages [batch]mmsghdr
	vectors  [batch]unix.Iovec
	frames   [batch][]byte
	senders  [batch]*session
}

func openOutboxes(out *[outboxes]outbox) error {
	for i, kind := range [outboxes][2]int{
		viaLink: {unix.AF_PACKET, 0},
		viaIPv4: {unix.AF_INET, unix.IPPROTO_RAW},
		viaIPv6: {unix.AF_INET6, unix.IPPROTO_RAW},
	} {
		fd, err := unix.Socket(kind[0], unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, kind[1])
		switch {
		case i == viaIPv6 && errors.Is(err, unix.EAFNOSUPPORT):
			continue
		case errors.Is(err, unix.EPERM):
			return fmt.Errorf("open a raw socket: %w; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN", err)
		case err != nil:
			return fmt.Errorf("open a raw socket: %w", err)
		}
		out[i].fd = fd
		platform.GrowBuffers(fd, sendBuffer)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority) // a preference only
	}
	return nil
}

func (o *outbox) close() {
	if o.fd != 0 {
		_ = unix.Close(o.fd)
	}
}

func (o *outbox) full() bool { return o.n == batch }

// add queues a packet. The outbox must not be full.
func (o *outbox) add(s *session, payload []byte) {
	i := o.n
	to := &s.destination
	o.frames[i] = s.headers.Append(o.frames[i][:0], payload)
	o.senders[i] = s
	o.vectors[i].Base = &o.frames[i][0]
	o.vectors[i].SetLen(len(o.frames[i]))
	h := &o.messages[i].header
	h.Name = &to.name[0]
	h.Namelen = uint32(len(to.name))
	h.Iov = &o.vectors[i]
	h.Control = unsafe.SliceData(to.control)
	h.SetIovlen(1)
	h.SetControllen(len(to.control))
	o.n++
}

// flush sends what is queued. A packet that the kernel refuses is lost, as it
// could be on the wire, and does not hold up the others.
func (o *outbox) flush(now pace.Instant) {
	for i := 0; i < o.n; {
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(o.fd), uintptr(unsafe.Pointer(&o.messages[i])),
			uintptr(o.n-i), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			i++
			continue
		}
		for _, s := range o.senders[i:][:sent] {
			s.counters.sent.Add(1)
			s.counters.lastSent.Store(int64(now))
		}
		i += int(sent)
	}
	o.n = 0
}
