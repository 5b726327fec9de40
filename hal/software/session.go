package software

import (
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/latch"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// A session passes up one packet per raiseEvery, in bursts of raiseBurst,
	// and no more than raiseBurst before the agent programs it again.
	raiseEvery = pace.Instant(time.Millisecond)
	raiseBurst = 16

	// reportRetry is the wait before a failure that found the event queue full
	// is raised again.
	reportRetry = pace.Instant(5 * time.Millisecond)
)

// A program is a hal.Session made ready for the loop. It never changes.
type program struct {
	slot         int
	key          paths.Key
	vrf          int
	minTTL       uint8
	pointToPoint bool
	headers      platform.Headers // empty while the session cannot send
	link         []byte           // where its frames go, or nil if it sends by stack
	stack        sockets.StackPath
	window       pace.Window
	hal.Session
}

func newProgram(s hal.Session, slot int, route paths.Route) *program {
	p := &program{Session: s, slot: slot, key: route.Key, vrf: route.Table, minTTL: 255}
	p.pointToPoint = route.PointToPoint
	p.window = pace.NewWindow(p.Interval, p.Packet.DetectMult)
	if p.Path.Multihop {
		p.minTTL = p.MinTTL
	}
	if !route.Sends() {
		return p
	}
	addressing := paths.AddressingOf(s)
	p.headers = route.Flow(addressing).Headers()
	if route.Framed || route.Bare {
		p.link = sockets.LinkAddress(route, addressing)
	} else {
		p.stack = sockets.NewStackPath(route, addressing)
	}
	return p
}

// A session belongs to the loop, except for installed, its counters and what else is atomic.
type session struct {
	*program
	counters  counters
	installed *program // the latest, which the loop may not have yet; under the table's lock

	lastTX, nextTX pace.Instant
	sendable       bool

	last          wire.Packet // a packet that equals it is no news
	steady        bool        // the previous packet was the expected one, while Up
	suspected     loss.Estimate
	lastRX        pace.Instant  // when the latest packet reached the host
	watchFrom     pace.Instant  // the detection time counts from this, if it is after lastRX
	peerDetection time.Duration // the detection time by the last packet alone
	gracedFor     pace.Instant  // the deadline that was already put off once
	gracedUntil   pace.Instant  // and to when
	raiseClock    pace.Instant  // runs ahead by raiseEvery for each packet passed up
	outstanding   int           // packets passed up since the last program

	failures uint32
	failure  *failure // while latched

	authenticator wire.Authenticator
	resyncAt      pace.Instant
	sequence      sharedSequence

	handover handover
	hadKeys  bool        // it was restored, and had authentication when it was saved
	resuming atomic.Bool // see inhouse.Mover
}

// A failure is what a session sends, and has to report, while it is latched:
// from the failure until the agent programs it with that failure's epoch.
type failure struct {
	event    hal.Event
	reported bool
	packet   wire.Packet
}

// install replaces the session's program.
func (l *loop) install(s *session, p *program) {
	old := s.program
	if old == nil {
		old = &program{}
		if s.failure == nil {
			s.failures = p.Epoch
		}
	} else if old.Packet.State != p.Packet.State {
		s.lastTX = l.now
	}
	if p.stack != old.stack {
		l.closeSender(s)
	}
	l.demux.remove(s)
	s.program = p
	l.demux.add(s)

	wasLatched := s.failure != nil
	if !hal.EpochAfter(s.failures, p.Epoch) {
		s.failures = p.Epoch
		s.failure = nil
	}
	if old.DetectionTime == 0 || p.DetectionTime < old.DetectionTime {
		s.watchFrom = l.now
	}
	if p.Packet.State == wire.Up && p.DetectionTime != old.DetectionTime && s.handover.stage != dormant {
		s.steady = false
		s.counters.longestSilence.Store(0)
	}
	if p.Auth.Type != old.Auth.Type && old.Auth.Type != wire.NoAuth {
		s.authenticator.Resynchronize()
	}
	if p.Packet.State != wire.Up && s.handover.stage != dormant {
		l.enter(s, noHandover)
	}
	s.last = p.Expect
	s.outstanding = 0

	sendable := len(p.headers.Bytes) > 0
	if sendable && !s.sendable {
		s.lastTX = 0
	}
	if wasLatched || sendable != s.sendable || p.window != old.window || s.lastTX == l.now {
		s.sendable = sendable
		l.planTX(s)
	}
	l.schedule.set(s, l.now)
}

// planTX picks the time of the next periodic packet.
func (l *loop) planTX(s *session) {
	window := s.window
	if s.failure != nil {
		window = pace.NewWindow(s.FallbackInterval, s.Fallback.DetectMult)
	}
	switch {
	case window.Earliest == 0 || !s.sendable:
		s.nextTX = never
	case s.lastTX == 0:
		s.nextTX = l.now
	default:
		s.nextTX = max(l.now, l.convoys.next(window, s.lastTX, uint32(l.random.Uint64()), len(l.demux.byID)))
	}
}

// visit does what is due for a session, and returns when to come again.
func (l *loop) visit(s *session) pace.Instant {
	if s.handover.stage == dormant {
		return l.visitDormant(s)
	}
	if s.nextTX <= l.now && s.failure == nil {
		l.effort.NoteSend(s.window, s.nextTX, l.now) // first, since its lateness may be the cause of an expiry
	}
	next := l.checkDetection(s)
	l.report(s)
	if s.reportPending() {
		next = l.now + reportRetry
	}
	if s.nextTX <= l.now {
		l.beforeSending(s)
		l.transmit(s, s.periodicPacket())
		s.lastTX = l.now
		l.planTX(s)
		if s.handover.stage != noHandover {
			l.sentInHandover(s)
		}
	}
	return min(next, s.nextTX)
}

// checkDetection runs the detection timer, and returns when to look at it again.
func (l *loop) checkDetection(s *session) pace.Instant {
	if s.DetectionTime == 0 || s.failure != nil {
		return never
	}
	deadline := max(s.deadline(), s.handover.until)
	switch {
	case deadline > l.now+pace.LongestTickGap:
		return pace.TickBefore(deadline)
	case deadline > l.heardUntil:
		return deadline
	case l.now < l.graceUntil && s.gracedFor != deadline:
		s.gracedFor = deadline
		s.gracedUntil = l.graceUntil
		return s.gracedUntil
	case s.gracedFor == deadline && s.gracedUntil > l.heardUntil:
		return s.gracedUntil // what arrived during the grace has yet to be read
	}
	l.latch(s, hal.Event{Kind: hal.Expired, Time: l.clock.Time(l.now)})
	return never
}

func (s *session) deadline() pace.Instant {
	return max(s.lastRX, s.watchFrom) + pace.Instant(max(s.DetectionTime, s.peerDetection))
}

// latch records a failure and starts saying so.
func (l *loop) latch(s *session, event hal.Event) {
	s.failures++
	event.ID = s.ID()
	event.Epoch = s.failures
	pace.Blame(&event, s.Session, l.now, l.pauses.last, l.effort.Lateness)
	event.Evidence = s.evidence(l.now)
	if s.handover.stage != dormant {
		l.enter(s, noHandover)
	}
	s.failure = &failure{event: event, packet: latch.Packet(&s.Session, event)}
	s.last = wire.Packet{}
	s.steady = false
	s.lastTX = 0
	l.planTX(s)
}

// reportPending reports whether a failure has latched that the agent has not been told of.
func (s *session) reportPending() bool { return s.failure != nil && !s.failure.reported }

// report tries to raise a pending failure.
func (l *loop) report(s *session) {
	if s.reportPending() {
		s.failure.reported = l.raise(s.failure.event)
	}
}

// accept handles a valid packet.
func (l *loop) accept(s *session, p wire.Packet, a *sockets.Arrival) {
	at := a.At
	s.counters.received.Add(1)
	s.watchFrom = max(s.watchFrom, a.AliveAt)
	if at < s.lastRX {
		s.suspected = 0
		return // a later packet has overtaken it, and says what is true now
	}
	if s.handover.stage != noHandover {
		p = l.heardInHandover(s, p)
	}
	expected := p == s.last && !p.Flags.Has(wire.Poll)
	if silence := int64(at - s.lastRX); expected && s.steady && silence > s.counters.longestSilence.Load() {
		s.counters.longestSilence.Store(silence)
	}
	l.estimateLoss(s, p, at, expected && s.steady)
	s.lastRX = at
	s.steady = expected && s.Packet.State == wire.Up && s.handover.stage == noHandover
	s.counters.lastReceived.Store(int64(at))
	if expected {
		return
	}
	s.peerDetection = time.Duration(p.DetectMult) * p.DesiredMinTx
	s.last = wire.Packet{}
	event := hal.Event{Kind: hal.Received, ID: s.ID(), Epoch: s.failures, Time: l.clock.Time(at), Packet: p}
	if s.failure == nil && s.Packet.State == wire.Up && p.State <= wire.Down {
		l.latch(s, event)
		l.report(s)
		l.schedule.set(s, l.now)
		return
	}
	l.report(s)
	if s.reportPending() || s.outstanding >= raiseBurst || s.raiseClock > l.now+raiseBurst*raiseEvery {
		return
	}
	raised := l.raise(event)
	if raised {
		s.last = p
		s.raiseClock = max(s.raiseClock, l.now) + raiseEvery
		s.outstanding++
	}
}
