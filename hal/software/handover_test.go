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
	r.pass(interval)
}

// passHearing lets time pass while the peer sends its periodic packets.
func (r *rig) passHearing(d time.Duration) {
	for range d / interval {
		r.pass(interval)
		r.receive(peerUp)
	}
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
	r.passHearing(2 * interval)
	if r.lastSent() != withFlags(long, wire.Poll) || r.loop.unparked.Load() != 1 {
		t.Fatalf("without a Final it says %+v", r.lastSent())
	}
	before := len(r.sent)
	r.receive(withFlags(peerUp, wire.Final))
	r.passHearing(5 * interval)
	if len(r.sent) != before+confirmations || r.lastSent() != long || r.loop.unparked.Load() != 0 {
		t.Errorf("after the Final it says %+v", r.sent[before:])
	}
	r.expectNoExtraPacket()
	r.receive(withFlags(peerUp, wire.Poll))
	if r.lastSent() != withFlags(long, wire.Final) {
		t.Errorf("a Poll is answered with %+v", r.lastSent())
	}
}

// expectNoExtraPacket checks that all which was sent was periodic (RFC 5880 §6.5).
func (r *rig) expectNoExtraPacket() {
	r.Helper()
	for i := 1; i < len(r.sent); i++ {
		if gap := time.Duration(r.sent[i].at - r.sent[i-1].at); gap < r.entry.Session.Interval*3/4 {
			r.Errorf("packet %d, %+v, comes after %v", i, r.sent[i], gap)
		}
	}
}

func TestPollsKeepToTheIntervalUnlessThatOutlastsTheProcess(t *testing.T) {
	for every, polls := range map[time.Duration]int{300 * time.Millisecond: 3, time.Second: 1, time.Minute: 5} {
		r := newRig(t)
		r.entry.Session.Interval = every
		r.entry.Session.DetectionTime = time.Hour
		r.program()
		r.loop.parkAll()
		r.pass(time.Duration(pollTime))
		if len(r.sent) <= polls || !r.lastSent().Flags.Has(wire.Poll) {
			t.Errorf("at %v it sends %+v", every, r.sent)
		}
		if every <= time.Second {
			r.expectNoExtraPacket()
		}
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
	n.pass(2*time.Second - time.Microsecond)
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

func TestRestartsDoNotKeepADeadSessionAlive(t *testing.T) {
	const life = 200 * time.Millisecond
	r := newRig(t)
	r.program()
	for listened := time.Duration(0); len(r.events) == 0; listened += life {
		if listened > 2*time.Second {
			t.Fatal("it is still Up")
		}
		r = r.next(time.Second)
		r.wake()
		r.pass(life)
	}
	r.expectEvents(1, hal.Expired)
}

func TestPeriodicPacketsProveThePathOfAPeerThatCannotAnswer(t *testing.T) {
	r := newRig(t)
	r.program()
	r.park()
	if asked := r.lastSent().RequiredMinRx; asked != r.entry.Session.Packet.RequiredMinRx {
		t.Errorf("the peer is asked to send every %v", asked)
	}
	n := r.next(time.Second)
	n.wake()
	n.passHearing(time.Minute)
	n.expectNoEvent()
	n.expectNoExtraPacket()
	n.pass(detection)
	n.expectEvents(1, hal.Expired)
}

// A signer is the peer of a session with meticulous keys.
type signer struct {
	wire.Authenticator
	auth wire.Auth
}

// signedSurvivor returns a session that has been away for 3 s, its peer, and what that sent before.
func signedSurvivor(t *testing.T, multiplier uint8) (n *rig, peer *signer, recording [][]byte) {
	peer = &signer{auth: wire.Auth{Type: wire.MeticulousKeyedSHA1, Keys: []wire.Key{{ID: 1, Secret: "sesame"}}}}
	r := newRig(t)
	r.entry.Session.Auth = peer.auth
	r.entry.Session.Packet.RequiredMinRx = interval
	r.entry.Session.Packet.DetectMult = multiplier
	r.program()
	for range 100 {
		recording = append(recording, peer.send(r, peerUp))
		r.pass(interval)
	}
	r.loop.parkAll()
	peer.Verify(r.sent[len(r.sent)-1].payload, peer.auth)
	for range 30 {
		peer.Append(nil, peerUp, peer.auth) // which nobody hears
	}
	n = r.next(3 * time.Second)
	n.entry.Session.Auth = peer.auth
	n.entry.Session.Packet.RequiredMinRx = 10 * interval // which the peer has yet to hear of
	n.program()
	n.wake()
	return n, peer, recording
}

func (s *signer) send(to *rig, p wire.Packet) []byte {
	payload := s.Append(nil, p, s.auth)
	to.replay(payload)
	return payload
}

func (r *rig) replay(payload []byte) {
	a := r.arrival(peerUp)
	a.Payload = payload
	r.loop.deliver(a)
}

func TestASignedSurvivorStaysInItsPeersWindow(t *testing.T) {
	for _, c := range []struct {
		name       string
		lost, mute int // of our first packets
	}{
		{name: "at once"},
		{name: "ten are lost", lost: 10},
		{name: "nearly all of the wait is lost", lost: 70},
		{name: "the peer cannot answer", mute: 300},
		{name: "both", lost: 10, mute: 60},
	} {
		n, peer, _ := signedSurvivor(t, 3)
		givesUpAt := n.loop.now + pace.Instant(handoverWait-3*time.Second)
		seen := 0
		for range 5000 {
			for ; seen < len(n.sent); seen++ {
				p := n.sent[seen]
				if seen < c.lost || peer.Verify(p.payload, peer.auth) != wire.Accepted {
					continue
				}
				givesUpAt = p.at + pace.Instant(3*max(p.DesiredMinTx, interval))
				if p.Flags.Has(wire.Poll) && seen >= c.mute {
					peer.send(n, withFlags(peerUp, wire.Final))
				}
			}
			if n.loop.now >= givesUpAt {
				t.Fatalf("%s: the peer gives up after packet %d", c.name, seen)
			}
			if n.loop.now%pace.Instant(interval) == 0 {
				peer.send(n, peerUp)
			}
			n.pass(interval / 10)
		}
		if n.session.failure != nil || n.session.handover.stage != noHandover {
			t.Errorf("%s: it is in stage %d, with the failure %+v", c.name, n.session.handover.stage, n.session.failure)
		}
		n.expectNoExtraPacket()
	}
}

func TestARecordingKeepsNoSurvivorUp(t *testing.T) {
	n, _, recording := signedSurvivor(t, 3)
	for _, payload := range recording[:20] {
		n.replay(payload)
		n.pass(interval)
	}
	n.expectEvents(1, hal.Expired)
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

func TestASignedSurvivorWithAMultiplierOfOneIsBackAfterOnePoll(t *testing.T) {
	n, peer, _ := signedSurvivor(t, 1)
	peer.send(n, withFlags(peerUp, wire.Final))
	peer.send(n, peerUp)
	if n.session.handover.stage != noHandover {
		t.Errorf("it is in stage %d", n.session.handover.stage)
	}
}
