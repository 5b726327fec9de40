package software

// This file is the loop's part in a handover. Nothing can send while no process runs, so
// before the end each session Polls its transmit interval up, and the next process Polls it
// down again (RFC 5880 §6.8.3). The peer keeps its own pace, so its next packet proves the path.
// The agent sees neither Poll: its program stays as it is, and the stage of the handover changes
// the packets on their way out.

import (
	"cmp"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// handoverWait is the detection time that a peer is asked to apply to us, unless it has a longer one.
	handoverWait = 10 * time.Second

	// slowInterval is the least interval of a session that is not Up (§6.8.3).
	slowInterval = time.Second
	// pollTime is how long a process that ends waits for its sessions' turns to Poll, which they do on
	// their periodic packets (§6.5). A session that is slower Polls out of turn, every hurriedPoll.
	pollTime    = pace.Instant(slowInterval)
	hurriedPoll = pace.Instant(200 * time.Millisecond)
	// pollSpread is the time between the first Polls of two such sessions, on average.
	pollSpread = pace.Instant(20 * time.Microsecond)

	// Some peers (FRR) apply a new detection time only from the packet after the Poll. So this many
	// more keep to the old interval, or follow confirmGap apart if that would take past pollTime.
	confirmations = 2
	confirmGap    = pace.Instant(10 * time.Millisecond)
)

// A stage is how far a session is in a handover.
type stage uint8

const (
	// noHandover is the usual one.
	noHandover stage = iota
	// slowing Polls the peer with the long interval.
	slowing
	// confirming has had the Final, and repeats the long interval.
	confirming
	// parked is ready to be saved.
	parked
	// dormant was restored, and neither sends nor hears until it is programmed.
	dormant
	// quickening Polls the peer with the program's intervals.
	quickening
	// stalled has sent so many of those in vain that its sequence numbers would leave the peer's window.
	// It cannot tell whether they are lost, or heard by a peer that cannot answer. So it asks the peer to
	// go on waiting, and repeats each number so that it takes no more than the long interval would.
	stalled
	// quickened has had that Final, and waits for the peer's first periodic packet.
	quickened
)

// A handover is one session's.
type handover struct {
	stage stage
	// left is the Finals to wait for while slowing, the packets to send while confirming, and the
	// Polls that may take new sequence numbers while quickening.
	left uint8
	// allowance is a third of the window of sequence numbers. Quickening takes as much, stalling as
	// much again in handoverWait, and the rest is for packets that were lost before.
	allowance uint8
	// until is when the peer stops waiting for a dormant session, and later when we
	// stop waiting for the peer.
	until pace.Instant
	// peerAwayUntil is how long the peer had asked the last process to wait, as in a handover of its own.
	peerAwayUntil pace.Instant
	// silence is how long earlier processes had listened to the peer in vain.
	silence pace.Instant
	// renumberAt is when a stalled session takes its next sequence number.
	renumberAt pace.Instant
}

// allowanceFor returns that of a session whose last packets were these. BIRD takes the window from its
// own Detect Mult, where the RFC has the packet's.
func allowanceFor(ours, theirs wire.Packet) uint8 {
	mult := min(ours.DetectMult, cmp.Or(theirs.DetectMult, ours.DetectMult))
	return uint8(wire.SequenceWindow(max(mult, 1)) / 3)
}

// resumeTime returns how long the next process waits for its peer, if that is longer than the detection
// time. A whole window of packets may be lost, and then the answer has a detection time. A peer that has
// given up needs two slow packets to be sure of telling us. None waits longer than it was asked to.
func (s *session) resumeTime() pace.Instant {
	packets := wire.SequenceWindow(s.Packet.DetectMult) + uint32(s.Packet.DetectMult)
	return pace.Instant(min(max(time.Duration(packets)*s.Interval, 2*slowInterval), handoverWait))
}

// asksToWait reports whether the session's packets have the long interval, for a process that ends.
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
	if next == noHandover {
		s.handover.until = 0
	}
	s.resuming.Store(next == dormant || next == quickening || next == stalled)
}

// slowed returns p with the interval that has its peer wait.
func slowed(p wire.Packet) wire.Packet {
	share := handoverWait / time.Duration(max(p.DetectMult, 1))
	p.DesiredMinTx = max(p.DesiredMinTx, (share + time.Millisecond - 1).Truncate(time.Millisecond))
	return p
}

// periodicPacket returns what the session repeats now.
func (s *session) periodicPacket() wire.Packet {
	if s.failure != nil {
		return s.failure.packet
	}
	p := s.Packet
	stage := s.handover.stage
	if s.handover.asksToWait() || stage == stalled {
		p = slowed(p)
		p.Flags &^= wire.Poll
	}
	if stage == slowing || stage == quickening || stage == stalled {
		p.Flags |= wire.Poll
	}
	return p
}

// parkAll starts the Poll of every session whose peer expects packets of an Up session.
func (l *loop) parkAll() {
	l.pollsEnd = l.now + pollTime
	spread := min(pollSpread*pace.Instant(len(l.demux.byID)), hurriedPoll)
	for _, s := range l.schedule.sessions {
		if s == nil || !s.saysUp() {
			continue
		}
		s.handover.left = 1
		if s.periodicPacket().Flags.Has(wire.Poll) {
			s.handover.left++ // the first Final may be for the Poll that is under way
		}
		l.enter(s, slowing)
		l.hurry(s, pace.Instant(l.random.Uint64()%uint64(spread+1)))
	}
}

// saysUp reports whether the session is sending periodic packets that say Up.
func (s *session) saysUp() bool {
	return s.handover.stage != dormant && s.Packet.State == wire.Up && s.failure == nil && s.nextTX != never
}

// hurry has a session send after a pause, if its turn would come too late for a process that ends.
func (l *loop) hurry(s *session, pause pace.Instant) {
	if s.nextTX != never && s.nextTX > l.pollsEnd {
		s.nextTX = min(s.nextTX, l.now+pause)
	}
	l.schedule.set(s, l.now)
}

// wake has a dormant session carry on. Its peer's silence counts from where the last process left
// off, so that no series of restarts keeps a dead session alive.
func (l *loop) wake(s *session) {
	h := &s.handover
	if h.stage != dormant {
		return
	}
	s.watchFrom = l.now - h.silence
	s.lastTX = max(s.lastTX, pace.Instant(s.counters.lastSent.Load()))
	h.until = max(s.watchFrom+s.resumeTime(), h.peerAwayUntil)
	s.resyncAt = max(h.until, l.now) + pace.Instant(wire.SequenceMemory(s.DetectionTime))
	if s.Packet.State == wire.Up && s.failure == nil && s.Interval != 0 {
		l.quicken(s)
	} else {
		l.enter(s, noHandover)
	}
	l.planTX(s)
	l.schedule.set(s, l.now)
}

func (l *loop) quicken(s *session) {
	s.handover.left = s.handover.allowance
	l.enter(s, quickening)
}

// verifyAfterAbsence is Verify for the first packet that a survivor hears. The window is wider by all
// that the peer may have sent meanwhile. Forgetting its number instead would let old packets be replayed.
func (s *session) verifyAfterAbsence(p wire.Packet, a *sockets.Arrival) wire.Discard {
	last := s.authenticator.Sequence()
	trial := s.authenticator
	trial.Resynchronize()
	discard := trial.Verify(a.Payload, s.Auth)
	const shortestGap = minInterval * 3 / 4 // whatever the last process had asked for, less jitter (§6.8.7)
	missed := (a.At - pace.Instant(s.counters.lastReceived.Load())) / pace.Instant(shortestGap)
	ahead := pace.Instant(trial.Sequence().Received - last.Received)
	if discard != wire.Accepted || ahead == 0 || ahead > missed+pace.Instant(wire.SequenceWindow(p.DetectMult)) {
		return s.authenticator.Verify(a.Payload, s.Auth)
	}
	s.authenticator = trial
	return wire.Accepted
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

// beforeSending keeps the sequence number of a periodic packet in the window of a peer that has not answered.
func (l *loop) beforeSending(s *session) {
	h := &s.handover
	if h.stage == quickening && h.left == 0 && s.Auth.Type.HasSequence() {
		h.renumberAt = 0
		l.enter(s, stalled)
	}
	switch {
	case h.stage != stalled:
	case l.now >= h.renumberAt:
		h.renumberAt = l.now + pace.Instant(handoverWait)/pace.Instant(h.allowance)
	default:
		sequence := s.authenticator.Sequence()
		sequence.Next--
		s.authenticator.Continue(sequence)
	}
}

// sentInHandover follows a periodic packet, once the next one is planned.
func (l *loop) sentInHandover(s *session) {
	h := &s.handover
	switch {
	case h.stage == slowing && pace.Instant(s.Interval) > pollTime:
		l.hurry(s, hurriedPoll)
	case h.stage == confirming && h.left > 1:
		h.left--
		l.hurry(s, confirmGap)
	case h.stage == confirming:
		l.enter(s, parked)
		s.nextTX = l.now + pace.Instant(slowed(s.Packet).DesiredMinTx)
	case h.stage == quickening && h.left > 0:
		h.left--
	}
	if l.now >= h.until {
		s.resuming.Store(false) // a peer that never answers a Poll does not keep it here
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
		l.hurry(s, confirmGap)
	case h.stage == quickening && final:
		// A Poll of the agent's own may have begun since, and needs its own answer.
		p.Flags &^= wire.Final
		l.enter(s, quickened)
	case h.stage == stalled && final:
		p.Flags &^= wire.Final
		l.quicken(s)
	case h.stage == quickened && !final:
		l.enter(s, noHandover)
	}
	return p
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

// silence returns how long the session has listened in vain, in this process and in those before.
func (s *session) silence(now pace.Instant) pace.Instant {
	switch {
	case s.handover.stage == dormant:
		return s.handover.silence
	case s.Packet.State != wire.Up:
		return 0
	}
	return now - max(s.lastRX, s.watchFrom)
}
