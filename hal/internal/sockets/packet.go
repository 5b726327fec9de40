package sockets

import (
	"errors"
	"fmt"
	"net"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// openPacketSocket returns the descriptor of a packet socket that is filtered and bound.
// Link zero is every interface, and protocol zero receives nothing.
//
// The descriptor is a copy, and the packet.Conn is closed. That takes the socket out of
// the Go runtime's poller, which would wake a thread for each frame sent or received.
func openPacketSocket(link int, kind packet.Type, protocol int, filter []bpf.Instruction) (int, error) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return 0, err
	}
	conn, err := packet.Listen(&net.Interface{Index: link}, kind, protocol, &packet.Config{Filter: program})
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var fd int
	var copyErr error
	err = raw.Control(func(original uintptr) { fd, copyErr = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, copyErr)
}

// openMemberSocket opens a socket for the micro-BFD packets of a LAG member. With
// ETH_P_ALL it sees frames before the LAG does, which hides the member and drops what
// comes in on an inactive one.
func openMemberSocket(member, protocol int) (*socket, error) {
	fd, err := openPacketSocket(member, packet.Datagram, protocol, microFilter())
	if err != nil {
		return nil, fmt.Errorf("listen for micro-BFD: %w", err)
	}
	platform.GrowBuffers(fd, strayBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1) // saves work; the filter does it too
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("listen for micro-BFD: %w", err)
	}
	return &socket{fd: fd, port: hal.PortMicro, member: member}, nil
}

// listenAfterFilters opens a LAG member's sockets for the safety net. A packet
// socket that is bound to one protocol gets a frame after the tc programs, even
// if the LAG then drops it.
func listenAfterFilters(member int, listen func(*socket)) error {
	for _, protocol := range []int{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		s, err := openMemberSocket(member, protocol)
		if err != nil {
			return err
		}
		s.afterFilters = true
		listen(s)
	}
	return nil
}
