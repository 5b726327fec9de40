package software

import (
	"encoding/binary"
	"hash/maphash"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/safetynet"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A safetyNet knows the sessions of another backend, whose packets reach our
// sockets when something gets in before it. But for offload it is the loop's own.
type safetyNet struct {
	offload atomic.Pointer[safetynet.Offload]
	ids     map[wire.Discriminator]struct{}
	// keys counts the sessions' keys by their hashes, which take far less memory. A
	// wrong match costs only the question to the other backend.
	keys map[uint32]int32
	seed maphash.Seed

	packet safetynet.Packet
}

// A coverChange is an offloaded session's move from one key to another. Either may be invalid.
type coverChange struct {
	id       wire.Discriminator
	from, to paths.Key
}

func (n *safetyNet) apply(c *coverChange) {
	if n.ids == nil {
		n.ids = map[wire.Discriminator]struct{}{}
		n.keys = map[uint32]int32{}
		n.seed = maphash.MakeSeed()
	}
	if c.from.Valid() {
		delete(n.ids, c.id)
		hash := n.hash(c.from)
		n.keys[hash]--
		if n.keys[hash] <= 0 {
			delete(n.keys, hash)
		}
	}
	if c.to.Valid() {
		n.ids[c.id] = struct{}{}
		n.keys[n.hash(c.to)]++
	}
}

func (n *safetyNet) hash(key paths.Key) uint32 { return uint32(maphash.Comparable(n.seed, key)) }

// covers reports whether a packet may be for an offloaded session.
func (n *safetyNet) covers(id wire.Discriminator, key paths.Key) bool {
	_, named := n.ids[id]
	return named || len(n.keys) > 0 && n.keys[n.hash(key)] > 0
}

// Connect implements safetynet.Net.
func (b *backend) Connect(offload safetynet.Offload) { b.loop.net.offload.Store(&offload) }

// Cover implements safetynet.Net.
func (b *backend) Cover(id wire.Discriminator, from, to paths.Route) (err error) {
	if from.Key == to.Key && from.Table == to.Table {
		return nil
	}
	r := b.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	b.loop.do(command{cover: &coverChange{id: id, from: from.Key, to: to.Key}})
	delete(r.covered, id)
	if to.Key.Valid() {
		r.covered[id] = struct{}{}
		err = r.useLocked(netGroupOf(to))
	}
	if from.Key.Valid() {
		r.leaveLocked(netGroupOf(from))
	}
	r.steerSoonLocked()
	return err
}

// netGroupOf returns the sockets that catch the packets of an offloaded session.
func netGroupOf(r paths.Route) socketGroup {
	group := groupOf(r)
	group.afterFilters = group.member != 0
	return group
}

// dispatch hands a datagram to the backend whose session it is for.
//
// A LAG member's usual socket sees frames before any tc program, so what it reads
// of an offloaded session is a copy. Its sockets with afterFilters see only what
// those programs passed on, and there all else is a copy.
func (l *loop) dispatch(s *socket, a *arrival) {
	if s.member == 0 || s.afterFilters {
		if handed := l.handBack(a); handed {
			return
		}
	}
	if !s.afterFilters {
		l.deliver(a)
	}
}

// handBack reports whether an offloaded session took a datagram.
func (l *loop) handBack(a *arrival) bool {
	offload := l.net.offload.Load()
	id := yourDiscriminator(a.Payload)
	if offload == nil || a.Corrupt || a.foreign || l.demux.byID[id] != nil {
		return false
	}
	vrf := vrfOf(l.network, a.link)
	key := paths.Key{Peer: a.Src.Addr(), Local: a.Dst.Addr(), Scope: a.link, Port: a.Dst.Port()}
	if key.Port == hal.PortMultihop {
		key.Scope = vrf
	}
	if !l.net.covers(id, key) {
		return false
	}
	l.net.packet = safetynet.Packet{Key: key, Link: a.link, VRF: vrf, TTL: a.TTL, Payload: a.Payload, At: a.at}
	return (*offload).Receive(&l.net.packet)
}

// yourDiscriminator reads that field of a payload that may be malformed.
func yourDiscriminator(payload []byte) wire.Discriminator {
	if len(payload) < 12 {
		return 0
	}
	return wire.Discriminator(binary.BigEndian.Uint32(payload[8:]))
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
