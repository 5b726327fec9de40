package sockets

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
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

// A socketGroup is the UDP sockets of a VRF, or a member's packet socket.
type socketGroup struct {
	vrf, member  int
	afterFilters bool
}

// A Set opens and closes sockets as sessions need them, so
// descriptors grow with VRFs and LAG members but not with sessions.
//
// Each UDP port has three sockets, between which a filter steers. Strays, the packets
// that name no session, have one to themselves, so a flood of junk crowds out nothing
// else. So have the packets that do not say Up, which wake the loop at once.
type Set struct {
	links  Links
	log    *slog.Logger
	reader func(func(*Reader)) // see Listen

	mu         sync.Mutex
	sockets    map[socketGroup][]*socket
	users      map[socketGroup]int
	vrfs       map[int]bool // that have sockets even without a session
	known      map[wire.Discriminator]struct{}
	covered    map[wire.Discriminator]struct{} // as known, for the safety net
	steering   *time.Timer
	closedDrop uint64 // the kernel's drops on sockets that are closed
}

// Listen takes the BFD ports. Reader has to run its argument on the Reader that is to read
// the sockets, in the order of the calls, and need not wait for that.
func Listen(links Links, reader func(func(*Reader)), log *slog.Logger) (*Set, error) {
	set := &Set{
		links:   links,
		log:     log,
		reader:  reader,
		sockets: map[socketGroup][]*socket{},
		users:   map[socketGroup]int{},
		vrfs:    map[int]bool{},
		known:   map[wire.Discriminator]struct{}{},
		covered: map[wire.Discriminator]struct{}{},
	}
	// Our sockets share their ports with each other, and would with another
	// daemon's too. One that does not share shows whether the port is free.
	err := forEachPort(func(family int, port uint16) error {
		fd, err := bindUDP(family, port, "", false)
		if err == nil {
			err = unix.Close(fd)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	return set, set.useLocked(socketGroup{})
}

func groupOf(r paths.Route) socketGroup {
	if r.Key.Port == hal.PortMicro {
		return socketGroup{member: r.Key.Scope}
	}
	return socketGroup{vrf: r.Table}
}

// netGroupOf returns the sockets that catch the packets of an offloaded session.
func netGroupOf(r paths.Route) socketGroup {
	group := groupOf(r)
	group.afterFilters = group.member != 0
	return group
}

// Move follows a session of the software backend from one route to another.
func (set *Set) Move(id wire.Discriminator, from, to paths.Route) error {
	return set.follow(set.known, groupOf, id, from, to)
}

// Cover is Move for an offloaded session, whose packets come here only if they get past its backend.
func (set *Set) Cover(id wire.Discriminator, from, to paths.Route) error {
	return set.follow(set.covered, netGroupOf, id, from, to)
}

func (set *Set) follow(
	ids map[wire.Discriminator]struct{}, group func(paths.Route) socketGroup,
	id wire.Discriminator, from, to paths.Route,
) (err error) {
	if from.Key == to.Key && from.Table == to.Table {
		return nil
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	delete(ids, id)
	if to.Key.Valid() {
		ids[id] = struct{}{}
		err = set.useLocked(group(to))
	}
	if from.Key.Valid() {
		set.leaveLocked(group(from))
	}
	set.steerSoonLocked()
	return err
}

func (set *Set) useLocked(group socketGroup) error {
	set.users[group]++
	if len(set.sockets[group]) > 0 {
		return nil
	}
	listen := func(s *socket) {
		set.sockets[group] = append(set.sockets[group], s)
		set.reader(func(reader *Reader) { reader.poller.add(s) })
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
	vrf, _ := set.links.Link(group.vrf)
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

func (set *Set) leaveLocked(group socketGroup) {
	set.users[group]--
	if set.users[group] > 0 {
		return
	}
	for _, s := range set.sockets[group] {
		set.closedDrop += s.drops()
		set.reader(func(reader *Reader) { reader.poller.remove(s) })
	}
	delete(set.sockets, group)
	delete(set.users, group)
}

// steerSoonLocked has the filter updated. That reads every discriminator, so the more
// there are, the longer it gathers.
func (set *Set) steerSoonLocked() {
	const delayEach = 2 * time.Microsecond
	if set.steering == nil {
		set.steering = time.AfterFunc(steerDelay+time.Duration(len(set.known)+len(set.covered))*delayEach, set.steer)
	}
}

// steer teaches the UDP sockets the discriminators in use.
func (set *Set) steer() {
	set.mu.Lock()
	defer set.mu.Unlock()
	set.steering = nil
	filter := steeringFilter(slices.AppendSeq(slices.Collect(maps.Keys(set.known)), maps.Keys(set.covered)))
	for group, sockets := range set.sockets {
		if set.vrfs[group.vrf] && set.users[group] == 1 {
			continue // it has no session
		}
		for _, s := range sockets {
			if !s.strays || s.foreign || s.zeroChecksums {
				continue
			}
			if err := attachSteering(s.fd, filter); err != nil {
				set.log.Warn("cannot update the filter that keeps junk apart from sessions' packets", "error", err)
				return
			}
		}
	}
}

// Stop leaves the sockets for the Reader to close.
func (set *Set) Stop() {
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.steering != nil {
		set.steering.Stop()
	}
	clear(set.sockets)
}

// Drops counts what the kernel dropped of packets that may have been for a session.
func (set *Set) Drops() uint64 {
	set.mu.Lock()
	defer set.mu.Unlock()
	total := set.closedDrop
	for _, sockets := range set.sockets {
		for _, s := range sockets {
			total += s.drops()
		}
	}
	return total
}
