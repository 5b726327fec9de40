package software

import (
	"encoding/binary"
	"hash/maphash"
	"sync/atomic"

	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A safetyNet knows the sessions of another backend, whose packets reach our
// sockets when something gets in before it. But for offload it is the loop's own.
type safetyNet struct {
	offload atomic.Pointer[inhouse.Offload]
	ids     map[wire.Discriminator]struct{}
	// keys counts the sessions' keys by their hashes, which take far less memory. A
	// wrong match costs only the question to the other backend.
	keys map[uint32]int32
	seed maphash.Seed

	packet inhouse.Caught
}

// A coverChange is an offloaded session's move from one key to another. Either may be invalid.
type coverChange struct {
	id       wire.Discriminator
	from, to paths.Key
}

func (n *safetyNet) apply(c coverChange) {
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

// Connect implements inhouse.Net.
func (b *backend) Connect(offload inhouse.Offload) { b.loop.net.offload.Store(&offload) }

// Cover implements inhouse.Net.
func (b *backend) Cover(id wire.Discriminator, from, to paths.Route) error {
	if from.Key != to.Key {
		change := coverChange{id: id, from: from.Key, to: to.Key}
		b.loop.do(command{call: func() { b.loop.net.apply(change) }})
	}
	return b.sockets.Cover(id, from, to)
}

// dispatch hands a datagram to the backend whose session it is for.
//
// What is read of an offloaded session before the tc programs is a copy. After them, all
// else is.
func (l *loop) dispatch(a *sockets.Arrival) {
	if !a.BeforeFilters {
		handed := l.handBack(a)
		if handed {
			return
		}
	}
	if !a.AfterFilters {
		l.deliver(a)
	}
}

// handBack reports whether an offloaded session took a datagram.
func (l *loop) handBack(a *sockets.Arrival) bool {
	offload := l.net.offload.Load()
	id := yourDiscriminator(a.Payload)
	own := l.demux.byID[id]
	listensHere := own != nil && own.DetectionTime != 0 // or else it may only be sending for the other backend
	if offload == nil || a.Corrupt || a.Foreign || listensHere {
		return false
	}
	key := l.keyOf(a)
	if !l.net.covers(id, key) {
		return false
	}
	l.net.packet = inhouse.Caught{
		Key: key, Link: a.Link, VRF: vrfOf(l.network, a.Link),
		TTL: a.TTL, Payload: a.Payload, At: a.At, AliveAt: a.AliveAt,
	}
	return (*offload).Receive(&l.net.packet)
}

// yourDiscriminator reads that field of a payload that may be malformed.
func yourDiscriminator(payload []byte) wire.Discriminator {
	if len(payload) < 12 {
		return 0
	}
	return wire.Discriminator(binary.BigEndian.Uint32(payload[8:]))
}
