package sockets

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// Batch is how many packets one system call reads or writes.
	Batch = 64

	// A BFD packet's length fits a byte, so padding need not be copied.
	datagramLen = 256
	frameLen    = hal.MaxPadTo + 128
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

// An inbox is the memory for one recvmmsg call.
type inbox struct {
	messages [Batch]mmsghdr
	vectors  [Batch]unix.Iovec
	names    [Batch]unix.RawSockaddrInet6
	controls [Batch][16]uint64
	data     [Batch * datagramLen]byte
	frames   []byte // made when the first packet socket is read
	filled   int
	arrival  Arrival
}

func (in *inbox) init() {
	for i := range in.messages {
		h := &in.messages[i].header
		h.Name = (*byte)(unsafe.Pointer(&in.names[i]))
		h.Control = (*byte)(unsafe.Pointer(&in.controls[i]))
		h.Iov = &in.vectors[i]
		h.SetIovlen(1)
	}
	in.filled = Batch
}

// read takes up to a batch of packets from s, and returns the buffer and the
// size of each packet's part of it.
func (in *inbox) read(s *socket) (n int, buf []byte, size int) {
	buf = in.data[:]
	size = datagramLen
	if s.member != 0 {
		if in.frames == nil {
			in.frames = make([]byte, Batch*frameLen)
		}
		buf = in.frames
		size = frameLen
	}
	if in.vectors[0].Base != &buf[0] {
		for i := range in.vectors {
			in.vectors[i].Base = &buf[i*size]
			in.vectors[i].SetLen(size)
		}
	}
	for i := range in.filled {
		in.messages[i].header.Namelen = unix.SizeofSockaddrInet6
		in.messages[i].header.SetControllen(int(unsafe.Sizeof(in.controls[i])))
	}
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&in.messages)),
		Batch, unix.MSG_DONTWAIT, 0, 0)
	in.filled = int(count)
	if errno != 0 {
		in.filled = 0
	}
	return in.filled, buf, size
}

// describe fills in.arrival from message i, and returns its time on the wall
// clock, or false if it is no UDP datagram.
func (in *inbox) describe(s *socket, i int, data []byte) (wall int64, ok bool) {
	a := &in.arrival
	if s.member != 0 {
		*a = Arrival{Link: s.member, BeforeFilters: !s.afterFilters, AfterFilters: s.afterFilters}
		a.Datagram, ok = platform.ParseDatagram(data)
		if !ok || a.Dst.Port() != s.port {
			return 0, false
		}
	} else {
		*a = Arrival{Datagram: platform.Datagram{Payload: data}, Foreign: s.foreign}
		a.ZeroChecksum = s.zeroChecksums
		a.Corrupt = s.zeroChecksums
		if name := &in.names[i]; name.Family == unix.AF_INET {
			a.Src = netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(name)).Addr), 0)
		} else {
			a.Src = netip.AddrPortFrom(netip.AddrFrom16(name.Addr), 0)
		}
	}
	control := unsafe.Slice((*byte)(unsafe.Pointer(&in.controls[i])), in.messages[i].header.Controllen)
	for len(control) >= unix.SizeofCmsghdr {
		header, value, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil || len(value) < 4 {
			break
		}
		control = rest
		switch [2]int32{header.Level, header.Type} {
		case [2]int32{unix.SOL_SOCKET, unix.SCM_TIMESTAMPNS}:
			wall = (*unix.Timespec)(unsafe.Pointer(&value[0])).Nano()
		case [2]int32{unix.IPPROTO_IP, unix.IP_TTL}, [2]int32{unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT}:
			a.TTL = uint8(binary.NativeEndian.Uint32(value))
		case [2]int32{unix.IPPROTO_IP, unix.IP_PKTINFO}:
			info := (*unix.Inet4Pktinfo)(unsafe.Pointer(&value[0]))
			a.Link = int(info.Ifindex)
			a.Dst = netip.AddrPortFrom(netip.AddrFrom4(info.Addr), s.port)
		case [2]int32{unix.IPPROTO_IPV6, unix.IPV6_PKTINFO}:
			info := (*unix.Inet6Pktinfo)(unsafe.Pointer(&value[0]))
			a.Link = int(info.Ifindex)
			a.Dst = netip.AddrPortFrom(netip.AddrFrom16(info.Addr), s.port)
		}
	}
	return wall, true
}
