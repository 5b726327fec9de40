package manager

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A rig is a manager on a fake HAL and a fake clock.
type rig struct {
	*testing.T
	*Manager
	fake *haltest.Fake
	file string
}

func run(t *testing.T, capacity int, file string, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, fake: haltest.NewFake(capacity), file: file}
		r.open()
		r.Start()
		defer func() { r.Stop(false) }()
		test(r)
	})
}

func (r *rig) open() {
	c, err := config.Parse("f.yaml", []byte(r.file))
	labtest.Must(r, err)
	r.Manager = New(r.fake, c, slog.New(slog.DiscardHandler))
}

func (r *rig) request(origin Origin, peer string, settings ...string) Request {
	values := config.Values{"peer": peer, "interface": "eth0"}
	for pair := range slices.Chunk(settings, 2) {
		values[pair[0]] = pair[1]
	}
	e, err := config.ParseSession(values)
	labtest.Must(r, err)
	return Request{Client: Client{Name: fmt.Sprint(origin, settings)}, Origin: origin, Entry: e}
}

func (r *rig) hold(request Request) *Claim {
	c, err := r.Claim(request)
	labtest.Must(r, err)
	synctest.Wait()
	return c
}

func (r *rig) hear(c *Claim, state wire.State) {
	r.fake.Raise(hal.Event{Kind: hal.Received, ID: c.Status().ID, Packet: wire.Packet{
		State: state, DetectMult: 3, MyDiscriminator: 9, YourDiscriminator: c.Status().ID, DesiredMinTx: time.Second, RequiredMinRx: time.Millisecond,
	}})
	synctest.Wait()
}

func (r *rig) expire(c *Claim) {
	s, _ := r.fake.Session(c.Status().ID)
	r.fake.Raise(hal.Event{Kind: hal.Expired, ID: s.ID(), Epoch: s.Epoch + 1})
	synctest.Wait()
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestClientsShareASession(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		slow, fast := r.hold(r.request(Dynamic, "192.0.2.2", "tx", "1s", "rx", "20ms")), r.hold(r.request(Dynamic, "192.0.2.2", "tx", "50ms"))
		id := slow.Status().ID
		if s := fast.Status(); s.ID != id || s.Config.TX != 50*time.Millisecond || s.Config.RX != 20*time.Millisecond || len(s.Clients) != 2 {
			r.Errorf("the shared session is %+v", s)
		}
		r.hear(slow, wire.Init)
		if fast.Release(0); slow.Status().Config.TX != time.Second {
			r.Errorf("the timers stayed at %+v", slow.Status().Config)
		}
		slow.Release(time.Minute)
		if pass(time.Minute - 1); len(r.View().Sessions) != 1 {
			r.Error("the session did not last for the grace time")
		}
		pass(1)
		if s, _ := r.fake.Session(id); len(r.View().Sessions) != 0 || s.Packet.State != wire.AdminDown || s.Interval != time.Second {
			r.Errorf("the deleted session is programmed as %+v", s)
		}
		pass(linger)
		if _, held := r.fake.Session(id); held {
			r.Error("the deleted session stays in the HAL")
		}
	})
}

func TestVerdictsAndHoldDown(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		request := r.request(Dynamic, "192.0.2.2")
		var verdict atomic.Uint32
		request.HoldDown, request.Notify = time.Minute, func(_ *Status, v Verdict) { verdict.Store(uint32(v)) }
		c := r.hold(request)
		for i, step := range []struct {
			do   func()
			want Verdict
		}{
			{func() {}, Undecided}, {func() { pass(settleTime) }, Failed}, {func() { r.hear(c, wire.Init) }, Usable},
			{func() { r.hear(c, wire.AdminDown) }, ShutDown}, {func() { r.hear(c, wire.Init) }, Usable}, {func() { r.expire(c) }, Failed},
			{func() { r.hear(c, wire.Init); pass(time.Minute - 1) }, Failed}, {func() { r.expire(c); r.hear(c, wire.Init); pass(time.Second) }, Failed},
			{func() { pass(time.Minute) }, Usable},
		} {
			step.do()
			if got := Verdict(verdict.Load()); got != step.want {
				r.Fatalf("after step %d the verdict is %d, want %d", i, got, step.want)
			}
		}
		if s := c.Status(); s.Failures != 2 || s.Ups != 4 {
			r.Errorf("the session is %+v", s)
		}
	})
}

func TestAnExpiryIsAcknowledged(t *testing.T) {
	run(t, 999, "", func(r *rig) {
		var claims []*Claim
		for i := range 2*owedAtOnce + 1 {
			claims = append(claims, r.hold(r.request(Static, fmt.Sprintf("10.0.%d.%d", i>>8, i&255))))
			r.hear(claims[i], wire.Init)
			r.expire(claims[i])
		}
		pass(time.Second)
		for _, c := range claims {
			if s, _ := r.fake.Session(c.Status().ID); s.Epoch != 1 || s.Packet.State != wire.Down {
				r.Fatalf("a session is programmed as %+v", s)
			}
		}
	})
}

func TestDiscriminators(t *testing.T) {
	run(t, 9, "dynamic-discriminators: {min: 9000, max: 9002}", func(r *rig) {
		seen := map[wire.Discriminator]bool{}
		for range 3 {
			c := r.hold(r.request(Dynamic, "192.0.2.2"))
			seen[c.Status().ID] = true
			c.Release(0)
		}
		if !seen[9000] || !seen[9001] || !seen[9002] {
			r.Errorf("one was used again too soon: %v", seen)
		}
		for i := range 3 {
			r.hold(r.request(Dynamic, fmt.Sprint("192.0.2.", 2+i)))
		}
		if _, err := r.Claim(r.request(Dynamic, "192.0.2.9")); !strings.Contains(fmt.Sprint(err), "dynamic-discriminators") {
			r.Errorf("an exhausted range gives %v", err)
		}
	})
}

func TestAFullHALRefusesVisibly(t *testing.T) {
	run(t, 1, "", func(r *rig) {
		first, second := r.hold(r.request(Static, "192.0.2.2")), r.hold(r.request(Static, "192.0.2.3"))
		if why := second.Status().Explain(hal.Counters{}); !strings.Contains(why, "no capacity left") {
			r.Errorf("the explanation is %q", why)
		}
		first.Release(0)
		if pass(retryTime); second.Status().Location.Backend != "fake" {
			r.Errorf("the session is at %+v", second.Status().Location)
		}
	})
}

func TestHandover(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		requests := []Request{r.request(Static, "192.0.2.1"), r.request(Static, "192.0.2.2"), r.request(Dynamic, "192.0.2.3", "tx", "7ms"), r.request(Dynamic, "192.0.2.4")}
		var before []*Status
		for _, request := range requests {
			c := r.hold(request)
			r.fake.Raise(hal.Event{Kind: hal.PathChanged, ID: c.Status().ID, Location: &hal.Location{Backend: "fake", Durable: true}})
			r.hear(c, wire.Init)
			r.expire(c)
			r.hear(c, wire.Init)
			before = append(before, c.Status())
		}
		r.Stop(true)
		r.open()
		kept := r.hold(requests[0])
		r.Start()
		pass(r.config.ClientGrace - 1)
		if n := len(r.View().Sessions); n != 3 {
			r.Errorf("%d sessions wait for their clients", n)
		}
		returned := r.hold(requests[2])
		pass(time.Minute)
		for i, c := range map[int]*Claim{0: kept, 2: returned} {
			if s, was := c.Status(), before[i]; s.Machine != was.Machine || s.Failures != 1 || s.Ups != 2 || !s.Since.Equal(was.Since) || s.SourcePort != was.SourcePort {
				r.Errorf("%+v came back as %+v", was, s)
			}
		}
		if n := len(r.View().Sessions); n != 2 {
			r.Errorf("%d sessions are left", n)
		}
	})
}

func (r *rig) locate(c *Claim, l hal.Location) {
	r.fake.Raise(hal.Event{Kind: hal.PathChanged, ID: c.Status().ID, Location: &l})
	synctest.Wait()
}

func TestASurvivorKeepsTheSettingsOfTheInterfaceThatWasFound(t *testing.T) {
	run(t, 9, "defaults: {shutdown: true}\ninterfaces: [{name: eth0, shutdown: false}]", func(r *rig) {
		request := r.request(Static, "192.0.2.2")
		request.Entry.Path.Interface = ""
		c := r.hold(request)
		r.locate(c, hal.Location{Backend: "fake", Durable: true, Interface: "eth0"})
		r.hear(c, wire.Init)
		r.Stop(true)
		r.open()
		<-r.fake.Events() // the Fake would not find the interface again
		c = r.hold(request)
		if r.Start(); c.Status().State != wire.Up {
			r.Errorf("the session is %+v", c.Status())
		}
	})
}

func TestAStaleSessionIsUndecidedForTheOrphanTimeout(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(Static, "192.0.2.2"))
		r.locate(c, hal.Location{Interface: "eth0", Fault: hal.Stale})
		for _, want := range []Verdict{Undecided, Failed} {
			if pass(time.Minute - time.Second); c.Status().Verdict != want {
				r.Errorf("the verdict is %d, want %d", c.Status().Verdict, want)
			}
		}
	})
}

func TestAnUnsolicitedSessionWaitsForASlowPeerAndEndsInSilence(t *testing.T) {
	run(t, 9, "interfaces: [{name: eth0, unsolicited: {from: [0.0.0.0/0]}}]", func(r *rig) {
		hello := wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: 9, DesiredMinTx: 10 * time.Second, RequiredMinRx: time.Second}
		r.fake.Raise(hal.Event{Kind: hal.Unmatched, Packet: hello, Path: &hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: "eth0"}})
		pass(hello.DesiredMinTx)
		id := r.View().Sessions[0].ID
		hello.State = wire.AdminDown
		r.fake.Raise(hal.Event{Kind: hal.Received, ID: id, Packet: hello})
		pass(time.Millisecond)
		if _, held := r.fake.Session(id); held || len(r.fake.TakeSent()) > 0 {
			r.Error("the session goes on speaking")
		}
	})
}

func TestAFeedThatFallsBehindEnds(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		_, feed := r.Watch()
		for range maxBacklog + 1 {
			r.Configure(new(*r.config))
		}
		if _, err := feed.Take(); !errors.Is(err, ErrBehind) {
			r.Errorf("got %v", err)
		}
	})
}
