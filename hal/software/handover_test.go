package software

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func withFlags(p wire.Packet, flags wire.Flags) wire.Packet {
	p.Flags = flags
	return p
}

func (r *rig) park() {
	r.loop.parkAll()
	r.pass(time.Millisecond)
}

// next returns the rig of the next process, which has restored the session some time later.
func (r *rig) next(after time.Duration) *rig {
	saved := r.session.save(r.loop.now)
	n := newRig(r.T)
	n.loop.now = r.loop.now + pace.Instant(after)
	n.session = saved.session()
	n.entry.Session = saved.program()
	n.program()
	return n
}

func (r *rig) wake() {
	r.loop.execute(command{session: r.session, wake: true})
	r.pass(0)
}

func TestThePeerIsAskedToWaitNoLongerThanIsDocumented(t *testing.T) {
	for multiplier := 1; multiplier <= 255; multiplier++ {
		p := slowed(wire.Packet{DetectMult: uint8(multiplier), DesiredMinTx: time.Millisecond})
		if wait := time.Duration(multiplier) * p.DesiredMinTx; wait < handoverWait || wait > 10300*time.Millisecond {
			t.Errorf("a multiplier of %d gives %v", multiplier, wait)
		}
	}
	slow := wire.Packet{DetectMult: 3, DesiredMinTx: time.Minute, RequiredMinRx: time.Minute}
	if got := slowed(slow); got != slow {
		t.Errorf("a slow session is made faster: %+v", got)
	}
}

func TestParkingPollsUntilTheFinalAndThenConfirms(t *testing.T) {
	r := newRig(t)
	r.program()
	r.park()
	long := slowed(r.entry.Session.Packet)
	r.pass(2 * detection)
	if r.lastSent() != withFlags(long, wire.Poll) || r.loop.unparked.Load() != 1 {
		t.Fatalf("without a Final it says %+v", r.lastSent())
	}
	r.receive(withFlags(peerUp, wire.Poll))
	if r.lastSent() != withFlags(long, wire.Final) {
		t.Errorf("a Poll is answered with %+v", r.lastSent())
	}
	before := len(r.sent)
	r.receive(withFlags(peerUp, wire.Final))
	r.pass(time.Duration(confirmGap))
	if len(r.sent) != before+confirmations || r.lastSent() != long || r.loop.unparked.Load() != 0 {
		t.Errorf("after the Final it says %+v", r.sent[before:])
	}
}

func TestAFinalForAnEarlierPollDoesNotParkASession(t *testing.T) {
	r := newRig(t)
	r.entry.Session.Packet.Flags = wire.Poll
	r.program()
	r.park()
	r.receive(withFlags(peerUp, wire.Final))
	r.pass(interval)
	if !r.lastSent().Flags.Has(wire.Poll) {
		t.Errorf("it says %+v", r.lastSent())
	}
}

func TestASurvivorIsMuteAndDeafUntilItIsProgrammed(t *testing.T) {
	r := newRig(t)
	r.program()
	n := r.next(time.Second)
	n.receive(peerDown)
	n.pass(handoverWait - 2*time.Second)
	n.expectNoEvent()
	// It is saved again by an agent that failed to start, which prolongs nothing.
	n = n.next(0)
	n.pass(time.Second)
	n.expectEvents(1, hal.Expired)
	if len(n.sent) != 0 {
		t.Errorf("it said %+v", n.sent)
	}
}

func TestASurvivorPollsItsPeerBack(t *testing.T) {
	r := newRig(t)
	r.entry.Session.Expect = wire.Packet{}
	r.program()
	n := r.next(time.Second)
	n.wake()
	if n.lastSent() != withFlags(n.entry.Session.Packet, wire.Poll) || !n.session.resuming.Load() {
		t.Fatalf("it says %+v", n.lastSent())
	}
	n.pass(2 * detection) // the first Polls are lost
	n.receive(withFlags(peerUp, wire.Final))
	if event := <-n.events; event.Kind != hal.Received || event.Packet != peerUp || n.session.resuming.Load() {
		t.Fatalf("the agent gets %+v", event)
	}
	n.pass(interval)
	n.receive(peerUp)
	if n.lastSent() != n.entry.Session.Packet {
		t.Errorf("it still says %+v", n.lastSent())
	}
	n.pass(detection - time.Microsecond)
	n.expectNoEvent()
	n.pass(time.Microsecond)
	n.expectEvents(1, hal.Expired)
}

func TestASurvivorWithoutAnAnswerFails(t *testing.T) {
	r := newRig(t)
	r.program()
	n := r.next(time.Second)
	n.wake()
	n.pass(time.Duration(resumeTime) - time.Microsecond)
	n.expectNoEvent()
	n.pass(time.Microsecond)
	n.expectEvents(1, hal.Expired)
}

func TestASurvivorWaitsForAPeerThatRestartsToo(t *testing.T) {
	r := newRig(t)
	r.program()
	r.park()
	theirs := slowed(peerUp)
	r.receive(withFlags(theirs, wire.Poll))
	between := r.next(0)
	between.wake()
	n := between.next(time.Second)
	n.wake()
	n.pass(3*theirs.DesiredMinTx - time.Second - time.Microsecond)
	n.expectNoEvent()
	n.pass(time.Microsecond)
	n.expectEvents(1, hal.Expired)
}

func TestASurvivorHearsAPeerThatHasLeftTheWindow(t *testing.T) {
	auth := wire.Auth{Type: wire.MeticulousKeyedSHA1, Keys: []wire.Key{{ID: 1, Secret: "sesame"}}}
	var peer wire.Authenticator
	answer := func(r *rig) {
		final := r.arrival(peerUp)
		final.Payload = peer.Append(nil, withFlags(peerUp, wire.Final), auth)
		r.loop.deliver(final)
	}
	r := newRig(t)
	r.entry.Session.Auth = auth
	r.program()
	r.park()
	answer(r)
	for range 100 {
		peer.Append(nil, peerUp, auth) // which nobody hears
	}
	n := r.next(time.Second)
	n.entry.Session.Auth = auth
	n.program()
	n.wake()
	for range 2 * resumeTime / pollRetry {
		n.pass(time.Duration(pollRetry))
		answer(n)
	}
	if n.session.failure != nil || n.session.resuming.Load() {
		t.Errorf("it is in stage %d, with the failure %+v", n.session.handover.stage, n.session.failure)
	}
}

func TestAFailureDuringAHandoverReachesTheNextAgent(t *testing.T) {
	r := newRig(t)
	r.program()
	r.park()
	r.receive(peerDown)
	if r.loop.unparked.Load() != 0 {
		t.Error("a failed session holds up the exit")
	}
	n := r.next(time.Second)
	n.expectEvents(1, hal.Received)
	n.program()
	n.wake()
	if said := n.lastSent(); said.State != wire.Down || said.Diagnostic != wire.NeighborSignaledDown {
		t.Errorf("it says %+v", said)
	}
}

func TestReplaysAreRefusedAcrossAHandover(t *testing.T) {
	auth := wire.Auth{Type: wire.MeticulousKeyedSHA1, Keys: []wire.Key{{ID: 1, Secret: "sesame"}}}
	var peer wire.Authenticator
	r := newRig(t)
	r.entry.Session.Auth = auth
	r.program()
	r.park()
	final := r.arrival(peerUp)
	final.Payload = peer.Append(nil, withFlags(peerUp, wire.Final), auth)
	r.loop.deliver(final)
	r.pass(0)

	n := r.next(time.Second)
	n.entry.Session.Auth = auth
	n.program()
	n.wake()
	if was := r.session.authenticator.Sequence(); n.session.authenticator.Sequence().Next != was.Next+1 {
		t.Errorf("after %+v and one packet come %+v", was, n.session.authenticator.Sequence())
	}
	final.At = n.loop.now
	n.loop.deliver(final)
	if n.loop.drops[wire.AuthReplay].Load() != 1 {
		t.Error("the replay was not dropped")
	}
}
