package software

import (
	"math"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestReprogrammingKeepsTheJitteredRhythm(t *testing.T) {
	r := newRig(t)
	r.entry.Session.DetectionTime = 0
	for range 200 {
		r.program()
		r.pass(interval / 4)
	}
	gaps := map[time.Duration]bool{}
	for i := 1; i < len(r.sent); i++ {
		gap := time.Duration(r.sent[i].at - r.sent[i-1].at)
		if gap < interval*3/4 || gap > interval {
			t.Errorf("gap %d is %v", i, gap)
		}
		gaps[gap] = true
	}
	if len(r.sent) < 50 || len(gaps) < 10 {
		t.Errorf("%d packets have %d different gaps", len(r.sent), len(gaps))
	}
}

func TestAFaultyPathSendsNothingUntilItIsMended(t *testing.T) {
	r := newRig(t)
	r.entry.Route.Fault = hal.NoNeighbor
	r.program()
	r.pass(2 * interval)
	r.entry.Route.Fault = hal.NoFault
	r.program()
	if len(r.sent) != 1 || r.sent[0].at != r.loop.now {
		t.Errorf("by %d it has sent %+v", r.loop.now, r.sent)
	}
}

func TestExpiryCountsFromTheLastPacket(t *testing.T) {
	slow := peerUp
	slow.DesiredMinTx = time.Second
	for packet, want := range map[wire.Packet]time.Duration{peerUp: detection, slow: 3 * time.Second} {
		r := newRig(t)
		r.program()
		r.pass(interval)
		r.receive(packet)
		if packet == slow {
			r.expectEvents(0, hal.Received)
		}
		r.pass(want - 1)
		r.expectNoEvent()
		r.pass(1)
		r.expectEvents(1, hal.Expired)
		if got := r.lastSent(); got != r.entry.Session.Fallback {
			t.Errorf("it last sent %+v", got)
		}
	}
}

func TestAFailureLatchesUntilItsEpochIsProgrammed(t *testing.T) {
	for _, first := range []uint32{0, math.MaxUint32} {
		r := newRig(t)
		r.entry.Session.Epoch = first
		r.program()
		r.receive(peerDown)
		r.expectEvents(first+1, hal.Received)

		r.sent = nil
		r.program()
		r.loop.execute(command{session: r.session, send: r.entry.Session.Packet})
		r.pass(time.Second)
		want := r.entry.Session.Fallback
		want.Diagnostic = wire.NeighborSignaledDown
		want.YourDiscriminator = farID
		if len(r.sent) != 1 || r.lastSent() != want {
			t.Errorf("while latched it sent %+v", r.sent)
		}
		r.expectNoEvent()

		r.entry.Session.Epoch++
		r.entry.Session.DetectionTime = 0
		r.program()
		r.pass(interval)
		if got := r.lastSent(); got.State != wire.Up {
			t.Errorf("afterwards it sent %+v", got)
		}
	}
}

func TestAFailureWaitsForRoomInTheQueue(t *testing.T) {
	r := newRig(t)
	r.loop.events = nil // which never has room
	r.program()
	r.pass(detection + time.Second)
	r.loop.events = r.events
	r.pass(time.Duration(reportRetry))
	r.expectEvents(1, hal.Expired)
	r.pass(time.Minute)
	r.expectNoEvent()
}

func TestAStallPutsOffAnExpiryOnce(t *testing.T) {
	const ms = time.Millisecond
	for late, grace := range map[time.Duration]time.Duration{2 * ms: 2 * ms, 40 * ms: 20 * ms, time.Second: 50 * ms} {
		r := newRig(t)
		r.program()
		r.pass(detection - 1)
		r.loop.now += pace.Instant(late)
		r.loop.noteLateness(r.loop.now, pace.Instant(late))
		r.pass(grace - 1)
		r.expectNoEvent()
		r.loop.noteLateness(r.loop.now, pace.Instant(late))
		r.pass(1)
		r.expectEvents(1, hal.Expired)
	}
}

func TestAZeroExpectPassesUpTheNextPacket(t *testing.T) {
	for _, state := range []wire.State{wire.AdminDown, wire.Down, wire.Init, wire.Up} {
		r := newRig(t)
		r.entry.Session.Packet.State = state
		r.program()
		r.receive(peerUp)
		r.expectNoEvent()
		r.entry.Session.Expect = wire.Packet{}
		r.program()
		r.receive(peerUp)
		r.receive(peerUp)
		r.expectEvents(0, hal.Received)
	}
}

func TestNewsIsLimitedUntilTheAgentAnswers(t *testing.T) {
	r := newRig(t)
	r.program()
	poll := peerUp
	poll.Flags = wire.Poll
	for range 3 * raiseBurst {
		r.receive(poll)
		r.pass(interval)
	}
	if len(r.events) != raiseBurst {
		t.Errorf("%d packets were passed up", len(r.events))
	}
	r.program()
	r.receive(poll)
	if len(r.events) != raiseBurst+1 {
		t.Errorf("after an answer, %d packets were passed up", len(r.events))
	}
}

func TestASteadySessionAllocatesNothing(t *testing.T) {
	r := newRig(t)
	r.program()
	a := r.arrival(peerUp)
	allocations := testing.AllocsPerRun(100, func() {
		r.sent = r.sent[:0]
		a.At = r.loop.now
		r.loop.deliver(a)
		r.pass(interval)
	})
	if allocations != 0 {
		t.Errorf("it allocates %v times an interval", allocations)
	}
	r.expectNoEvent()
}

func TestAnOlderDownThatWasHeldUpFailsNothing(t *testing.T) {
	r := newRig(t)
	r.program()
	down := r.arrival(peerDown)
	r.pass(interval)
	r.receive(peerUp)
	r.pass(interval)
	down.AliveAt = r.loop.now
	r.loop.deliver(down)
	r.pass(0)
	r.expectNoEvent()
}

func TestPacketsThatAreAllHeldUpKeepASessionAliveAndBringNews(t *testing.T) {
	const delay = pace.Instant(2 * detection)
	r := newRig(t)
	r.program()
	receiveLate := func(p wire.Packet) {
		r.pass(interval)
		a := r.arrival(p)
		a.At -= delay
		r.loop.deliver(a)
	}
	for range 20 {
		receiveLate(peerUp)
	}
	r.expectNoEvent()
	receiveLate(peerDown)
	r.expectEvents(1, hal.Received)
}
