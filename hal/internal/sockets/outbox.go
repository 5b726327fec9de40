package sockets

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

// A Tally counts what becomes of a session's packets.
type Tally interface {
	NoteSent(now pace.Instant)
	NoteUnsent(unix.Errno)
}

// LinkAddress returns where an Outbox sends a session's frames.
func LinkAddress(r paths.Route, s paths.Addressing) []byte {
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

// An Outbox gathers frames for one sendmmsg call. All sessions that go around the
// host's stack share its packet socket. We write the UDP header, so each has its own
// source port without a descriptor.
type Outbox struct {
	fd       int // zero if not open
	n        int
	messages [Batch]mmsghdr
	vectors  [Batch]unix.Iovec
	frames   [Batch][]byte
	tallies  [Batch]Tally
}

// Open makes the Outbox ready.
func (o *Outbox) Open() error {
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

// Close closes its socket.
func (o *Outbox) Close() {
	if o.fd != 0 {
		_ = unix.Close(o.fd)
	}
}

// Add queues a packet for a LinkAddress, and reports whether a Flush has to come next.
func (o *Outbox) Add(link []byte, headers platform.Headers, payload []byte, tally Tally) (full bool) {
	i := o.n
	o.frames[i] = headers.Append(o.frames[i][:0], payload)
	o.tallies[i] = tally
	o.vectors[i].Base = &o.frames[i][0]
	o.vectors[i].SetLen(len(o.frames[i]))
	h := &o.messages[i].header
	h.Name = &link[0]
	h.Namelen = uint32(len(link))
	h.Iov = &o.vectors[i]
	h.SetIovlen(1)
	o.n++
	return o.n == Batch
}

// Flush sends what is queued. A packet that the kernel refuses is lost, as it
// could be on the wire, and does not hold up the others.
func (o *Outbox) Flush(now pace.Instant) {
	for i := 0; i < o.n; {
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(o.fd), uintptr(unsafe.Pointer(&o.messages[i])),
			uintptr(o.n-i), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			o.tallies[i].NoteUnsent(errno)
			i++
			continue
		}
		for _, tally := range o.tallies[i:][:sent] {
			tally.NoteSent(now)
		}
		i += int(sent)
	}
	o.n = 0
}
