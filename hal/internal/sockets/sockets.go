// Package sockets is the software backend's way to the wire: which sockets are open, how
// packets are steered between them, and how they are read and written in batches. It knows
// nothing of timers or of the state of sessions.
//
// Any goroutine may use a Set. All else belongs to the backend's loop.
package sockets

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Links is the part of a platform.Network that is needed here. It takes no lock.
type Links interface {
	Link(index int) (platform.Link, bool)
}

// A socket is one that the Reader reads.
type socket struct {
	fd        int
	port      uint16
	member    int  // the LAG member of a packet socket; zero for UDP
	strays    bool // gets what the steering filter does not know
	notUp     bool // gets the sessions' packets that do not say Up
	ready     bool // it was found to have packets, and has not been read since
	readUntil pace.Instant

	// These kinds are read only to tell the operator what arrives, and count as strays.
	foreign       bool // on a port that no session receives on
	zeroChecksums bool // gets the IPv6 datagrams that have no checksum

	afterFilters bool // a packet socket of the safety net; see Arrival
}

func (s *socket) drops() uint64 {
	if s.foreign {
		return 0
	}
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0) // zero on kernels without it
	return uint64(info[unix.SK_MEMINFO_DROPS])
}
