package software

// This file is the loop's part in a handover. Nothing can send while no process runs, so
// before the end each session Polls its intervals up, and the next process Polls them
// down again (RFC 5880 §6.8.3). The agent sees neither Poll: its program stays as it
// is, and the stage of the handover changes the packets on their way out.

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// handoverWait is the detection time that a peer is asked to apply to us, unless it has a longer one.
	handoverWait = 10 * time.Second

	// pollRetry is the most time between two Polls of a handover.
	pollRetry = pace.Instant(200 * time.Millisecond)
	// pollSpread is the time between the first Polls of two sessions, on average.
	pollSpread = pace.Instant(20 * time.Microsecond)

	// Some peers (FRR) apply a new detection time only from the packet after the Poll. So
	// the Final is followed by this many packets, confirmGap apart.
	confirmations = 2
	confirmGap    = pace.Instant(10 * time.Millisecond)

	// resumeTime is how long a peer has to answer the next process, if that is longer
	// than the detection time. It is answered at once, but several Polls may be lost.
	resumeTime = pace.Instant(2 * time.Second)
)

// A stage is how far a session is in a handover.
type stage uint8

const (
	// noHandover is the usual one.
	noHandover stage = iota
	// slowing Polls the peer with long intervals.
	slowing
	// confirming has had the Final, and repeats the long intervals.
	confirming
	// parked is ready to be saved.
	parked
	// dormant was restored, and neither sends nor hears until it is programmed.
	dormant
	// quickening Polls the peer with the program's intervals.
	quickening
	// quickened has had that Final, and waits for the peer's first periodic packet.
	quickened
)

// A handover is one session's.
type handover struct {
	stage stage
	left  uint8 // Finals to wait for while slowing, and packets to send while confirming
	// until is when the peer stops waiting for a dormant session, and later when we
	// stop waiting for the peer.
	until pace.Instant
	// peerAwayUntil is how long the peer had asked the last process to wait, as in a handover of its own.
	peerAwayUntil pace.Instant
}

// asksToWait reports whether the session's packets have the long intervals.
func (h handover) asksToWait() bool { return h.stage >= slowing && h.stage <= parked }

// enter changes a session's stage, and tells those who wait for that.
func (l *loop) enter(s *session, next stage) {
	unparked := func(st stage) bool { return st == slowing || st == confirming }
	if unparked(s.handover.stage) {
		l.unparked.Add(-1)
	}
	if unparked(next) {
		l.unparked.Add(1)
	}
	s.handover.stage = next
	s.resuming.Store(next == dormant || next == quickening)
}

// slowed returns p with the intervals that have its peer wait. The peer is to send as
// seldom too, or its sequence numbers would run out of our window.
func slowed(p wire.Packet) wire.Packet {
	share := handoverWait / time.Duration(max(p.DetectMult, 1))
	p.DesiredMinTx = max(p.DesiredMinTx, (share + time.Millisecond - 1).Truncate(time.Millisecond))
	p.RequiredMinRx = max(p.RequiredMinRx, handoverWait)
	return p
}

// periodicPacket returns what the session repeats now.
func (s *session) periodicPacket() wire.Packet {
	if s.failure != nil {
		return s.failure.packet
	}
	p := s.Packet
	if s.handover.asksToWait() {
		p = slowed(p)
		p.Flags &^= wire.Poll
	}
	if s.handover.stage == slowing || s.handover.stage == quickening {
		p.Flags |= wire.Poll
	}
	return p
}

// parkAll starts the Poll of every session whose peer expects packets of an Up session.
func (l *loop) parkAll() {
	spread := min(pollSpread*pace.Instant(len(l.demux.byID)), pollRetry)
	for _, s := range l.schedule.sessions {
		if s == nil || !s.saysUp() {
			continue
		}
		s.handover.left = 1
		if s.periodicPacket().Flags.Has(wire.Poll) {
			s.handover.left++ // the first Final may be for the Poll that is under way
		}
		l.enter(s, slowing)
		l.sendBy(s, l.now+pace.Instant(l.random.Uint64()%uint64(spread+1)))
	}
}

// saysUp reports whether the session is sending periodic packets that say Up.
func (s *session) saysUp() bool {
	return s.handover.stage != dormant && s.Packet.State == wire.Up && s.failure == nil && s.nextTX != never
}

// sendBy brings a session's next packet forward, if it sends at all.
func (l *loop) sendBy(s *session, at pace.Instant) {
	if s.nextTX != never {
		s.nextTX = min(s.nextTX, at)
	}
	l.schedule.set(s, l.now)
}

// wake has a dormant session carry on. The Poll also makes its peer speak at once.
func (l *loop) wake(s *session) {
	if s.handover.stage != dormant {
		return
	}
	s.watchFrom = l.now
	// A peer that has not kept to the long interval has left the window of sequence numbers.
	// Its answers to the later Polls have to count (RFC 5880 §6.8.1, bfd.AuthSeqKnown).
	s.resyncAt = l.now + resumeTime/2
	s.lastTX = 0
	s.handover.until = max(l.now+resumeTime, s.handover.peerAwayUntil)
	if s.Packet.State == wire.Up && s.failure == nil && s.Interval != 0 {
		l.enter(s, quickening)
	} else {
		l.enter(s, noHandover)
	}
	l.planTX(s)
	l.schedule.set(s, l.now)
}

// visitDormant is visit for a session that nobody has programmed. Once its peer has
// stopped waiting it has failed, and still says nothing: it may lack its keys.
func (l *loop) visitDormant(s *session) pace.Instant {
	if s.failure == nil && s.Packet.State == wire.Up {
		if l.now < s.handover.until {
			return s.handover.until
		}
		l.latch(s, hal.Event{Kind: hal.Expired, Time: l.clock.Time(l.now)})
	}
	l.report(s)
	if s.reportPending() {
		return l.now + reportRetry
	}
	return never
}

// sentInHandover follows a periodic packet, once the next one is planned.
func (l *loop) sentInHandover(s *session) {
	h := &s.handover
	switch {
	case h.stage == slowing, h.stage == quickening && l.now < h.until:
		s.nextTX = min(s.nextTX, l.now+pollRetry)
	case h.stage == quickening:
		s.resuming.Store(false) // a peer that never answers a Poll does not keep it here
	case h.stage == confirming && h.left > 1:
		h.left--
		s.nextTX = min(s.nextTX, l.now+confirmGap)
	case h.stage == confirming:
		l.enter(s, parked)
	}
}

// heardInHandover takes in a valid packet, and returns it as the agent is to see it.
func (l *loop) heardInHandover(s *session, p wire.Packet) wire.Packet {
	h := &s.handover
	final := p.Flags.Has(wire.Final)
	if h.asksToWait() && p.Flags.Has(wire.Poll) && p.State > wire.Down {
		answer := slowed(s.Packet) // the agent has gone, and cannot give it
		answer.Flags = answer.Flags&^wire.Poll | wire.Final
		l.transmit(s, answer)
	}
	switch {
	case h.stage == slowing && final && h.left > 1:
		h.left--
	case h.stage == slowing && final:
		h.left = confirmations
		l.enter(s, confirming)
		l.sendBy(s, l.now)
	case h.stage == quickening && final:
		// A Poll of the agent's own may have begun since, and needs its own answer.
		p.Flags &^= wire.Final
		l.enter(s, quickened)
	case h.stage == quickened && !final:
		l.enter(s, noHandover)
	}
	return p
}

// earliestExpiry returns the time before which the handover lets a session not expire.
func (h handover) earliestExpiry(now pace.Instant) pace.Instant {
	switch {
	case h.asksToWait():
		return now + pace.Instant(handoverWait) // the peer may have slowed down, and its Final be lost
	case h.stage == noHandover:
		return 0
	}
	return h.until
}

// peerAwayUntil returns how long the peer has said that it may be silent.
func (s *session) peerAwayUntil() pace.Instant {
	if s.lastRX == 0 {
		return s.handover.peerAwayUntil // this process has not heard it
	}
	return s.lastRX + pace.Instant(s.peerDetection)
}

// peerWaitsUntil returns when the peer of a session that ends now gives up, at the latest.
func (s *session) peerWaitsUntil(now pace.Instant) pace.Instant {
	if s.handover.stage == dormant {
		return s.handover.until
	}
	return now + pace.Instant(max(handoverWait, time.Duration(s.Packet.DetectMult)*s.Interval))
}
