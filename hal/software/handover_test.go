package software

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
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
	final.at = n.loop.now
	n.loop.deliver(final)
	if n.loop.drops[wire.AuthReplay].Load() != 1 {
		t.Error("the replay was not dropped")
	}
}

// fill gives every field below v a value that is not zero.
func fill(v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeOf(near):
		v.Set(reflect.ValueOf(near))
	case v.Type() == reflect.TypeFor[hal.DSCP]():
		v.Set(reflect.ValueOf(hal.NewDSCP(46)))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i))
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case v.Kind() == reflect.String:
		v.SetString("text")
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(3)
	default:
		v.SetUint(3)
	}
}

func TestAllButTheKeysIsSaved(t *testing.T) {
	s := &session{program: &program{}}
	fill(reflect.ValueOf(&s.Session).Elem())
	s.Auth.Keys[0].Secret = "sesame"
	var file bytes.Buffer
	if err := encodeSaved(&file, "boot", 0, []savedSession{s.save(1)}); err != nil {
		t.Fatal(err)
	}
	if strings.Contains(file.String(), "sesame") {
		t.Error("the secret is saved")
	}
	all, err := decodeSaved(&file, "boot", time.Second)
	want := s.Session
	want.Auth = wire.Auth{}
	if err != nil || !reflect.DeepEqual(all[0].program(), want) || !all[0].Authenticated {
		t.Fatalf("got %+v and %v, want %+v", all, err, want)
	}
	if left := time.Duration(all[0].Until - 1); left != handoverWait-time.Second {
		t.Errorf("after a second's suspension the peer waits for %v", left)
	}
}

func TestOnlyOldHandoverFilesAreLitter(t *testing.T) {
	const old = longestWait + time.Minute
	for _, c := range []struct {
		name  string
		age   time.Duration
		stays bool
	}{
		{"handover-2", old, false},
		{"handover-2.new", old, false},
		{"handover-2", time.Minute, true},
		{"handover-notes.txt", old, true},
		{"handover-2.yaml", old, true},
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, c.name)
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Chtimes(path, time.Time{}, time.Now().Add(-c.age)); err != nil {
			t.Fatal(err)
		}
		handoverFile(filepath.Join(dir, "handover-1")).removeLitter()
		if _, err := os.Stat(path); (err == nil) != c.stays {
			t.Errorf("%+v: afterwards its status is %v", c, err)
		}
	}
}

func TestFilesThatAreIgnored(t *testing.T) {
	file, err := handoverFileIn(t.TempDir())
	boot, bootErr := bootID()
	if err != nil || bootErr != nil {
		t.Fatal(err, bootErr)
	}
	encode := func(boot string, until pace.Instant) string {
		var text strings.Builder
		if err := encodeSaved(&text, boot, timeSuspended(), []savedSession{{Until: until}}); err != nil {
			t.Fatal(err)
		}
		return text.String()
	}
	good := encode(boot, pace.Now()+pace.Instant(time.Hour))
	for complaint, text := range map[string]string{
		"":                 good,
		"too old":          encode(boot, pace.Now()-pace.Instant(time.Second)),
		"before a reboot":  encode("another", never),
		"has version 2":    strings.Replace(good, "version 1", "version 2", 1),
		"damaged":          good[:len(good)-1],
		"no handover file": "",
	} {
		if err := os.WriteFile(string(file), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		var said strings.Builder
		log := slog.New(slog.NewTextHandler(&said, nil))
		taken := takeSaved(file, log)
		if (len(taken) == 1) != (complaint == "") || !strings.Contains(said.String(), complaint) {
			t.Errorf("%q: it takes %d sessions, and says %q", complaint, len(taken), said.String())
		}
		if again := takeSaved(file, log); len(again) != 0 {
			t.Errorf("%q: the file is used twice", complaint)
		}
	}
}
