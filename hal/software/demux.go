package software

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// At most one Unmatched event is raised per unmatchedEvery, in bursts of
// unmatchedBurst, and none while the event queue is half full.
const (
	unmatchedEvery = pace.Instant(time.Millisecond)
	unmatchedBurst = 256
)

// A demux finds the session of a packet.
type demux struct {
	network sockets.Links
	byID    map[wire.Discriminator]*session
	byKey   map[paths.Key]*session
	// byLink has the sessions of point-to-point links under a key without the
	// peer, since any source address will do there to start one (RFC 5881 §6).
	byLink map[paths.Key]*session
}

func newDemux(network sockets.Links) demux {
	return demux{
		network: network,
		byID:    map[wire.Discriminator]*session{},
		byKey:   map[paths.Key]*session{},
		byLink:  map[paths.Key]*session{},
	}
}

func anySource(key paths.Key) paths.Key {
	return paths.Key{Local: key.Local, Scope: key.Scope, Port: key.Port}
}

func (d *demux) add(s *session) {
	if !s.key.Valid() {
		return
	}
	d.byID[s.ID()] = s
	d.byKey[s.key] = s
	if s.pointToPoint {
		d.byLink[anySource(s.key)] = s
	}
}

func (d *demux) remove(s *session) {
	if s.program == nil || !s.key.Valid() {
		return
	}
	delete(d.byID, s.ID())
	delete(d.byKey, s.key)
	if d.byLink[anySource(s.key)] == s {
		delete(d.byLink, anySource(s.key))
	}
}

// find selects a session as RFC 5880 §6.8.6 says. For a packet that selects
// none, it may still return the session on whose path it came, to bear the blame.
func (d *demux) find(p wire.Packet, key paths.Key) (*session, wire.Discard) {
	if p.YourDiscriminator != 0 {
		s := d.byID[p.YourDiscriminator]
		if s != nil && s.key.Local == key.Local && s.key.Port == key.Port && d.inScope(s, key) {
			return s, wire.Accepted
		}
		return d.byKey[key], wire.UnknownDiscriminator
	}
	if s := d.byKey[key]; s != nil {
		return s, wire.Accepted
	}
	if s := d.byLink[anySource(key)]; s != nil && s.Packet.State != wire.Up {
		return s, wire.Accepted
	}
	return nil, wire.NoSession
}

// inScope reports whether a packet that names a session came in where it may: on any
// interface of its VRF (RFC 5880 §6.3), but for micro-BFD on its own member.
func (d *demux) inScope(s *session, key paths.Key) bool {
	return s.key.Scope == key.Scope || key.Port == hal.PortSingleHop && vrfOf(d.network, key.Scope) == s.vrf
}

func vrfOf(network sockets.Links, index int) int {
	link, _ := network.Link(index)
	return paths.VRFOf(link)
}

func (l *loop) keyOf(a *sockets.Arrival) paths.Key {
	key := paths.Key{Peer: a.Src.Addr(), Local: a.Dst.Addr(), Scope: a.Link, Port: a.Dst.Port()}
	if key.Port == hal.PortMultihop {
		key.Scope = vrfOf(l.network, a.Link)
	}
	return key
}

// deliver validates a datagram and hands it to its session.
func (l *loop) deliver(a *sockets.Arrival) {
	if a.Foreign {
		l.samples.add(a, wire.NoSession)
		return
	}
	key := l.keyOf(a)
	p, malformed := wire.Parse(a.Payload)
	s, discard := l.demux.find(p, key)
	if s != nil && s.handover.stage == dormant {
		return
	}
	switch {
	case a.Corrupt:
		discard = wire.BadChecksum
	case malformed != wire.Accepted:
		discard = malformed
	case discard == wire.Accepted:
		discard = l.check(s, p, a)
	case discard == wire.NoSession && key.Port == hal.PortSingleHop && a.TTL == 255:
		l.raiseUnmatched(p, a)
	}
	if discard == wire.Accepted {
		l.accept(s, p, a)
		return
	}
	if discard == wire.AuthReplay && a.At < s.lastRX {
		return // it came in order, and was overtaken in this host
	}
	l.drops[discard].Add(1)
	l.samples.add(a, discard)
	if s != nil {
		s.counters.dropped.Add(1)
		s.counters.lastDiscard.Store(uint32(discard))
		s.counters.lastDropped.Store(int64(a.At))
	}
}

// check applies the tests that depend on the session.
func (l *loop) check(s *session, p wire.Packet, a *sockets.Arrival) wire.Discard {
	switch {
	case a.TTL < s.minTTL:
		return wire.BadTTL
	case s.PeerDiscriminator != 0 && p.MyDiscriminator != s.PeerDiscriminator:
		return wire.WrongDiscriminator
	case s.Auth.Type == wire.NoAuth && !p.Flags.Has(wire.Authenticated):
		return wire.Accepted
	case a.At >= s.resyncAt:
		s.authenticator.Resynchronize()
	}
	if claimed, keyID := wire.DecodeAuth(a.Payload); claimed == s.Auth.Type && claimed != wire.NoAuth {
		s.counters.peerKeyID.set(uint32(keyID), true)
	}
	before := s.authenticator.Sequence()
	var discard wire.Discard
	if s.hadKeys && s.lastRX == 0 {
		discard = s.verifyAfterAbsence(p, a)
	} else {
		discard = s.authenticator.Verify(a.Payload, s.Auth)
	}
	if discard == wire.Accepted {
		detection := time.Duration(p.DetectMult) * max(p.DesiredMinTx, s.Packet.RequiredMinRx)
		s.resyncAt = a.AliveAt + pace.Instant(wire.SequenceMemory(detection))
		s.shareSequence()
		l.countSkipped(s, before)
	}
	return discard
}

func (l *loop) raiseUnmatched(p wire.Packet, a *sockets.Arrival) {
	link, ok := l.network.Link(a.Link)
	if !ok || l.unmatchedClock > l.now+unmatchedBurst*unmatchedEvery || len(l.events) > cap(l.events)/2 {
		return
	}
	l.unmatchedClock = max(l.unmatchedClock, l.now) + unmatchedEvery
	path := &hal.Path{Peer: a.Src.Addr(), Local: a.Dst.Addr(), Interface: link.Name}
	l.raise(hal.Event{Kind: hal.Unmatched, Time: l.clock.Time(a.At), Packet: p, Path: path})
}
