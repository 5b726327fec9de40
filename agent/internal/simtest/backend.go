package simtest

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session is one that the simulated backend holds.
type session struct {
	hal.Session
	location        hal.Location
	last            wire.Packet // heard
	sentAt, heardAt time.Time
	// failure is the last that latched. It holds while its epoch is ahead of the session's.
	failure hal.Event
}

func (s *session) latched() bool {
	return s.failure.Kind != 0 && hal.EpochAfter(s.failure.Epoch, s.Epoch)
}

// sortedLocked returns the sessions with a peer, or all if that is zero, in a fixed order.
func (w *World) sortedLocked(peer netip.Addr) (all []*session) {
	for _, s := range w.sessions {
		if s.Path.Peer == peer || !peer.IsValid() {
			all = append(all, s)
		}
	}
	slices.SortFunc(all, func(a, b *session) int { return cmp.Compare(a.ID(), b.ID()) })
	return all
}

// Sessions returns where each session of the backend runs.
func (w *World) Sessions() map[wire.Discriminator]hal.Location {
	w.mu.Lock()
	defer w.mu.Unlock()
	all := map[wire.Discriminator]hal.Location{}
	for id, s := range w.sessions {
		all[id] = s.location
	}
	return all
}

// DropSessions makes the backend forget its sessions.
func (w *World) DropSessions() {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.sessions)
}

func (w *World) raiseLocked(s *session, event hal.Event) {
	event.ID = s.ID()
	event.Time = cmp.Or(event.Time, time.Now())
	if w.agent != nil {
		w.agent.events <- event
	}
}

func (w *World) latchLocked(s *session, kind hal.EventKind, p wire.Packet) {
	s.failure = hal.Event{Kind: kind, Epoch: s.Epoch + 1, Time: time.Now(), Packet: p}
	s.last = wire.Packet{}
	s.sentAt = time.Time{}
	w.raiseLocked(s, s.failure)
}

// resolveLocked finds where a session runs. It keeps a source that it has found.
func (w *World) resolveLocked(s *session) hal.Location {
	l := hal.Location{Backend: "sim", Durable: w.Durable, Interface: s.Path.Interface, Local: s.Path.Local}
	fault := func(f hal.Fault, detail string) hal.Location {
		l.Fault = f
		l.Detail = detail
		return l
	}
	facing := w.facingLocked(s.Path.Peer)
	if l.Interface == "" && len(facing) == 0 {
		l.Interface = s.location.Interface
		return fault(hal.NoRoute, "there is no route")
	}
	if l.Interface == "" {
		l.Interface = w.nameAt(facing[0].Link)
	}
	n := w.numberOf(l.Interface)
	switch {
	case n < 0:
		return fault(hal.NoInterface, "there is no interface "+l.Interface)
	case s.Path.VRF != "":
		return fault(hal.NoInterface, "there is no VRF "+s.Path.VRF)
	case w.links[n].Disabled || w.links[n].NoCarrier:
		return fault(hal.LinkDown, "the link is down")
	case w.links[n].NoAddress || w.indexOf(l.Interface) != w.indexLocked(n),
		l.Local.IsValid() && len(w.ownersLocked(l.Local)) == 0:
		return fault(hal.NoAddress, "there is no address")
	case !l.Local.IsValid() && s.location.Local == Secondary(n) && s.Packet.State == wire.Up:
		l.Local = Secondary(n)
	case !l.Local.IsValid():
		l.Local = Primary(n)
	}
	other := w.runningOnLocked(s.Path.Peer, l.Interface, l.Local)
	if other != nil && other != s && other.Path.Multihop == s.Path.Multihop {
		return fault(hal.Duplicate, "another session has this path")
	}
	return l
}

func (w *World) runningOnLocked(peer netip.Addr, iface string, local netip.Addr) *session {
	for _, s := range w.sessions {
		l := s.location
		runs := l.Backend != "" && l.Fault == hal.NoFault
		if runs && s.Path.Peer == peer && l.Interface == iface && l.Local == local {
			return s
		}
	}
	return nil
}

func (w *World) refusesLocked(peer netip.Addr) bool {
	n, ok := w.linkOfLocked(peer)
	return ok && w.links[n].Refused
}

// relocateLocked resolves the sessions with a peer again, or all if that is zero, and drops
// those that are refused.
func (w *World) relocateLocked(peer netip.Addr) {
	for _, s := range w.sortedLocked(peer) {
		l := w.resolveLocked(s)
		if w.refusesLocked(s.Path.Peer) {
			l.Fault = hal.Refused
			l.Detail = "the backend has dropped the session"
			delete(w.sessions, s.ID())
		}
		if l != s.location {
			s.location = l
			w.raiseLocked(s, hal.Event{Kind: hal.PathChanged, Location: &l})
		}
	}
}

func (w *World) transmitLocked(s *session, p wire.Packet) {
	s.sentAt = time.Now()
	n := w.numberOf(s.location.Interface)
	if s.location.Fault == hal.NoFault && s.Path.Peer == Peer(n) {
		w.hearLocked(n, s.location.Local, p)
	}
}

// receiveLocked takes a packet that the gateway on link n sent to local.
func (w *World) receiveLocked(n int, local netip.Addr, p wire.Packet) {
	s := w.runningOnLocked(Peer(n), w.nameAt(w.indexLocked(n)), local)
	if s == nil || p.YourDiscriminator != 0 && p.YourDiscriminator != s.ID() {
		return
	}
	s.heardAt = time.Now()
	switch {
	case s.latched() && s.failure.Kind == hal.Abandoned:
	case !s.latched() && s.Packet.State == wire.Up && p.State <= wire.Down:
		w.latchLocked(s, hal.Received, p)
	case p != s.last || p.Flags.Has(wire.Poll):
		s.last = p
		w.raiseLocked(s, hal.Event{Kind: hal.Received, Epoch: s.failure.Epoch, Packet: p})
	}
}

func (w *World) tickSessionLocked(s *session) {
	orphaned := w.agent == nil && time.Since(w.agentLeft) >= w.OrphanTimeout
	switch {
	case s.latched():
	case orphaned:
		w.latchLocked(s, hal.Abandoned, wire.Packet{})
		goodbye := s.Packet
		goodbye.State = wire.AdminDown
		w.transmitLocked(s, goodbye)
	case s.DetectionTime != 0 && time.Since(s.heardAt) >= s.DetectionTime:
		w.latchLocked(s, hal.Expired, wire.Packet{})
	}
	packet := s.Packet
	interval := s.Interval
	if s.latched() {
		packet = s.Fallback
		interval = s.FallbackInterval
	}
	if !orphaned && interval != 0 && time.Since(s.sentAt) >= interval {
		w.transmitLocked(s, packet)
	}
}
