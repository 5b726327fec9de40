package sockets

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
)

func forEachPort(f func(family int, port uint16) error) error {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		for _, port := range []uint16{hal.PortSingleHop, hal.PortMultihop} {
			err := f(family, port)
			switch {
			case family == unix.AF_INET6 && errors.Is(err, unix.EAFNOSUPPORT):
			case errors.Is(err, unix.EADDRINUSE):
				return fmt.Errorf("UDP port %d is taken: stop the other BFD daemon "+
					"in this network namespace (`ss -ulpn` names it): %w", port, err)
			case err != nil:
				return fmt.Errorf("listen on UDP port %d: %w", port, err)
			}
		}
	}
	return nil
}

func bindUDP(family int, port uint16, vrf string, share bool) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return 0, err
	}
	var address unix.Sockaddr = &unix.SockaddrInet4{Port: int(port)}
	options := [][2]int{{unix.IPPROTO_IP, unix.IP_PKTINFO}, {unix.IPPROTO_IP, unix.IP_RECVTTL}}
	if family == unix.AF_INET6 {
		address = &unix.SockaddrInet6{Port: int(port)}
		options = [][2]int{
			{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO},
			{unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT},
			{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY},
		}
	}
	options = append(options, [2]int{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS})
	if share {
		options = append(options, [2]int{unix.SOL_SOCKET, unix.SO_REUSEPORT})
	}
	for _, option := range options {
		err = errors.Join(err, unix.SetsockoptInt(fd, option[0], option[1], 1))
	}
	if err == nil && vrf != "" {
		err = unix.BindToDevice(fd, vrf)
	}
	if err == nil {
		err = unix.Bind(fd, address)
	}
	if err != nil {
		_ = unix.Close(fd)
	}
	return fd, err
}

// watchForeignPorts listens where a peer would send that is set up for micro-BFD or for
// Echo. A port that cannot be had costs only that evidence.
func watchForeignPorts(vrf string, listen func(*socket)) {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		for _, port := range []uint16{hal.PortMicro, hal.PortEcho} {
			if fd, err := bindUDP(family, port, vrf, false); err == nil {
				listen(&socket{fd: fd, port: port, strays: true, foreign: true})
			}
		}
	}
}

// watchZeroChecksums adds the last socket of an IPv6 port. The kernel drops a datagram
// without a checksum silently, unless the socket that it is steered to takes such.
func watchZeroChecksums(port uint16, vrf string, listen func(*socket)) error {
	fd, err := bindUDP(unix.AF_INET6, port, vrf, true)
	if err != nil {
		return err
	}
	listen(&socket{fd: fd, port: port, strays: true, zeroChecksums: true})
	return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_RX, 1)
}
