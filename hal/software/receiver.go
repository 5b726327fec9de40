package software

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	sessionBuffer = 32 << 20
	strayBuffer   = 8 << 20

	// steerDelay gathers new discriminators into one update of the filter.
	// Until then their packets come in with the strays.
	steerDelay = 5 * time.Millisecond
)

// A socket is one that the loop reads.
type socket struct {
	fd        int
	port      uint16
	member    int  // the LAG member of a packet socket; zero for UDP
	strays    bool // gets what the steering filter does not know
	notUp     bool // gets the sessions' packets that do not say Up
	ready     bool // it was found to have packets, and has not been read since
	readUntil pace.Instant
	heavyPast int // packets in one read; see heavyLimit

	// These kinds are read only to tell the operator what arrives, and count as strays.
	foreign       bool // on a port that no session receives on
	zeroChecksums bool // gets the IPv6 datagrams that have no checksum

	afterFilters bool // a packet socket of the safety net; see dispatch
}

// A socketGroup is the UDP sockets of a VRF, or a member's packet socket.
type socketGroup struct {
	vrf, member  int
	afterFilters bool
}

// A receiver opens and closes the loop's sockets as sessions need them, so
// descriptors grow with VRFs and LAG members but not with sessions.
//
// Each UDP port has three sockets, between which a filter steers. Strays, the packets
// that name no session, have one to themselves, so a flood of junk crowds out nothing
// else. So have the packets that do not say Up, which wake the loop at once.
type receiver struct {
	loop *loop

	mu         sync.Mutex
	sockets    map[socketGroup][]*socket
	users      map[socketGroup]int
	known      map[wire.Discriminator]struct{}
	covered    map[wire.Discriminator]struct{} // as known, for the safety net
	steering   *time.Timer
	closedDrop uint64 // the kernel's drops on sockets that are closed
}

func newReceiver(l *loop) (*receiver, error) {
	r := &receiver{
		loop:    l,
		sockets: map[socketGroup][]*socket{},
		users:   map[socketGroup]int{},
		known:   map[wire.Discriminator]struct{}{},
		covered: map[wire.Discriminator]struct{}{},
	}
	// Our sockets share their ports with each other, and would with another
	// daemon's too. One that does not share shows whether the port is free.
	if err := forEachPort(func(family int, port uint16) error {
		fd, err := bindUDP(family, port, "", false)
		if err == nil {
			err = unix.Close(fd)
		}
		return err
	}); err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r, r.useLocked(socketGroup{})
}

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

func groupOf(r paths.Route) socketGroup {
	if r.Key.Port == hal.PortMicro {
		return socketGroup{member: r.Key.Scope}
	}
	return socketGroup{vrf: r.Table}
}

// move follows a session from one route to another.
func (r *receiver) move(id wire.Discriminator, from, to paths.Route) (err error) {
	if from.Key == to.Key && from.Table == to.Table {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.known, id)
	if to.Key.Valid() {
		r.known[id] = struct{}{}
		err = r.useLocked(groupOf(to))
	}
	if from.Key.Valid() {
		r.leaveLocked(groupOf(from))
	}
	r.steerSoonLocked()
	return err
}

func (r *receiver) useLocked(group socketGroup) error {
	r.users[group]++
	if len(r.sockets[group]) > 0 {
		return nil
	}
	listen := func(s *socket) {
		r.sockets[group] = append(r.sockets[group], s)
		r.loop.do(command{listen: s})
	}
	if group.afterFilters {
		return listenAfterFilters(group.member, listen)
	}
	if group.member != 0 {
		s, err := openMemberSocket(group.member, unix.ETH_P_ALL)
		if err != nil {
			return err
		}
		listen(s)
		return nil
	}
	vrf, _ := r.loop.network.Link(group.vrf)
	watchForeignPorts(vrf.Name, listen)
	return forEachPort(func(family int, port uint16) error {
		for kind, size := range []int{straySocket: strayBuffer, notUpSocket: sessionBuffer, upSocket: sessionBuffer} {
			fd, err := bindUDP(family, port, vrf.Name, true)
			if err != nil {
				return err
			}
			platform.GrowBuffers(fd, size)
			listen(&socket{fd: fd, port: port, strays: kind == straySocket, notUp: kind == notUpSocket})
			if err := attachSteering(fd, steeringFilter(nil)); err != nil {
				return err
			}
		}
		if family == unix.AF_INET {
			return nil
		}
		return watchZeroChecksums(port, vrf.Name, listen)
	})
}

func (r *receiver) leaveLocked(group socketGroup) {
	r.users[group]--
	if r.users[group] > 0 {
		return
	}
	for _, s := range r.sockets[group] {
		r.closedDrop += s.drops()
		r.loop.do(command{unlisten: s})
	}
	delete(r.sockets, group)
	delete(r.users, group)
}

// steerSoonLocked has the filter updated. That reads every discriminator, so the more
// there are, the longer it gathers.
func (r *receiver) steerSoonLocked() {
	const delayEach = 2 * time.Microsecond
	if r.steering == nil {
		r.steering = time.AfterFunc(steerDelay+time.Duration(len(r.known)+len(r.covered))*delayEach, r.steer)
	}
}

// steer teaches the UDP sockets the discriminators in use.
func (r *receiver) steer() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.steering = nil
	filter := steeringFilter(slices.AppendSeq(slices.Collect(maps.Keys(r.known)), maps.Keys(r.covered)))
	for _, sockets := range r.sockets {
		for _, s := range sockets {
			if !s.strays || s.foreign || s.zeroChecksums {
				continue
			}
			if err := attachSteering(s.fd, filter); err != nil {
				r.loop.log.Warn("cannot update the filter that keeps junk apart from sessions' packets", "error", err)
				return
			}
		}
	}
}

// stop leaves the sockets for the loop to close.
func (r *receiver) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.steering != nil {
		r.steering.Stop()
	}
	clear(r.sockets)
}

func (r *receiver) kernelDrops() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	total := r.closedDrop
	for _, sockets := range r.sockets {
		for _, s := range sockets {
			total += s.drops()
		}
	}
	return total
}

// drops counts what the kernel dropped of packets that may have been for a session.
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
	if share {
		options = append(options, [2]int{unix.SOL_SOCKET, unix.SO_REUSEPORT})
		options = append(options, [2]int{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS})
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
