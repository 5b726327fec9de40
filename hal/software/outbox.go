package software

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	sendBuffer      = 16 << 20
	controlPriority = 6 // the highest that needs no privilege
)

// linkAddress returns where the packet socket sends a session's frames.
func linkAddress(r paths.Route, s paths.Addressing) []byte {
	protocol := htons(platform.EtherType(s.Path.Peer))
	return bytesOf(&unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: protocol, Ifindex: int32(r.Link)})
}

func bytesOf[T unix.RawSockaddrLinklayer | unix.RawSockaddrInet4 | unix.RawSockaddrInet6](name *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(name)), unsafe.Sizeof(*name))
}

// htons returns v in network byte order.
func htons(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// An outbox gathers frames for one sendmmsg call. All sessions that go around the
// host's stack share its packet socket. We write the UDP header, so each has its own
// source port without a descriptor.
type outbox struct {
	fd       int // zero if not open
	n        int
	messages [batch]mmsghdr
	vectors  [batch]unix.Iovec
	frames   [batch][]byte
	senders  [batch]*session
}

func (o *outbox) open() error {
	fd, err := openPacketSocket(0, packet.Raw, 0, nil)
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("open a raw socket: %w; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN", err)
	}
	if err != nil {
		return fmt.Errorf("open a raw socket: %w", err)
	}
	o.fd = fd
	platform.GrowBuffers(fd, sendBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority) // a preference only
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
	o.frames[i] = s.headers.Append(o.frames[i][:0], payload)
	o.senders[i] = s
	o.vectors[i].Base = &o.frames[i][0]
	o.vectors[i].SetLen(len(o.frames[i]))
	h := &o.messages[i].header
	h.Name = &s.link[0]
	h.Namelen = uint32(len(s.link))
	h.Iov = &o.vectors[i]
	h.SetIovlen(1)
	o.n++
}

// flush sends what is queued. A packet that the kernel refuses is lost, as it
// could be on the wire, and does not hold up the others.
func (o *outbox) flush(now pace.Instant) {
	for i := 0; i < o.n; {
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(o.fd), uintptr(unsafe.Pointer(&o.messages[i])),
			uintptr(o.n-i), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			o.senders[i].counters.noteUnsent(errno)
			i++
			continue
		}
		for _, s := range o.senders[i:][:sent] {
			s.counters.noteSent(now)
		}
		i += int(sent)
	}
	o.n = 0
}
