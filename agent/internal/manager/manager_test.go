package manager

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/explain"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestClientsShareASession(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		slow := r.hold(r.request(plan.Dynamic, "192.0.2.2", "tx", "1s", "rx", "20ms"))
		fast := r.hold(r.request(plan.Dynamic, "192.0.2.2", "tx", "50ms"))
		id := slow.status().ID
		s := fast.status()
		if s.ID != id || s.Config.TX != 50*time.Millisecond || s.Config.RX != 20*time.Millisecond ||
			len(s.Clients) != 2 {
			r.Errorf("the shared session is %+v", s)
		}
		slow.hear(wire.Init)
		fast.leave(0)
		if slow.status().Config.TX != time.Second {
			r.Errorf("the timers stayed at %+v", slow.status().Config)
		}
		slow.leave(time.Minute)
		pass(time.Minute - 1)
		if len(r.View().Sessions) != 1 {
			r.Error("the session did not last for the grace time")
		}
		pass(1)
		last := slow.programmed()
		if len(r.View().Sessions) != 0 || last.Packet.State != wire.AdminDown || last.Interval != time.Second {
			r.Errorf("the deleted session is programmed as %+v", last)
		}
		pass(lingerTime)
		if _, held := r.fake.Session(id); held {
			r.Error("the deleted session stays in the HAL")
		}
		r.Stop(false)
		if len(r.entries)+len(r.peers)+len(r.hostDependent)+r.ports.InUse() > 0 {
			r.Errorf("sessions %v and peers %v are left", r.entries, r.peers)
		}
	})
}

func TestAnAtomicChangeMovesASessionBetweenClients(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		first := r.hold(r.request(plan.Static, "192.0.2.2"))
		first.comeUp()
		var second *client
		r.Atomically(func() {
			first.leave(0)
			pass(time.Second)
			second = r.hold(r.request(plan.Follower, "192.0.2.2"))
		})
		second.expect(status.Usable)
	})
}

func TestAnExpiryIsAcknowledged(t *testing.T) {
	run(t, 999, "", func(r *rig) {
		var clients []*client
		for i := range 2*sessionsInTurn + 1 {
			c := r.hold(r.request(plan.Static, fmt.Sprintf("10.0.%d.%d", i>>8, i&255)))
			c.hear(wire.Init)
			c.expire()
			clients = append(clients, c)
		}
		pass(time.Second)
		for _, c := range clients {
			if s := c.programmed(); s.Epoch != 1 || s.Packet.State != wire.Down {
				r.Fatalf("a session is programmed as %+v", s)
			}
		}
	})
}

func TestADiscriminatorIsNotUsedAgainSoon(t *testing.T) {
	run(t, 9, "dynamic-discriminators: {min: 9000, max: 9002}", func(r *rig) {
		seen := map[wire.Discriminator]bool{}
		for range 3 {
			c := r.hold(r.request(plan.Dynamic, "192.0.2.2"))
			seen[c.status().ID] = true
			c.leave(0)
		}
		if !seen[9000] || !seen[9001] || !seen[9002] {
			r.Errorf("one was used again too soon: %v", seen)
		}
	})
}

func TestAClaimWithoutADiscriminatorIsToldAndTriedAgain(t *testing.T) {
	run(t, 9, "dynamic-discriminators: {min: 9000, max: 9000}", func(r *rig) {
		first := r.hold(r.request(plan.Dynamic, "192.0.2.2"))
		second := r.hold(r.request(plan.Static, "192.0.2.3", "local-discriminator", "7"))
		second.comeUp()
		second.change(r.request(plan.Static, "192.0.2.3"))
		second.expect(status.Undecided, status.Usable, status.Failed)
		for _, err := range []error{second.report().Err, r.Problem()} {
			if !strings.Contains(fmt.Sprint(err), "dynamic-discriminators") {
				r.Errorf("an exhausted range gives %v", err)
			}
		}
		first.leave(0)
		pass(retryTime)
		if report := second.report(); report.Err != nil || report.Status.ID != 9000 || r.Problem() != nil {
			r.Errorf("the claim has %+v, and the problem is %v", report, r.Problem())
		}
	})
}

func TestTwoSessionsSwapTheirDiscriminators(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		a := r.hold(r.request(plan.Static, "192.0.2.2", "local-discriminator", "1"))
		b := r.hold(r.request(plan.Static, "192.0.2.3", "local-discriminator", "2"))
		r.Atomically(func() {
			a.change(r.request(plan.Static, "192.0.2.2", "local-discriminator", "2"))
			b.change(r.request(plan.Static, "192.0.2.3", "local-discriminator", "1"))
		})
		if a.status().ID != 2 || b.status().ID != 1 || a.programmed().Path.Peer != a.status().Path.Peer {
			r.Errorf("the sessions are %+v and %+v", a.status(), b.status())
		}
	})
}

func TestASessionHasALimitOfClients(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		var clients []*client
		for range maxClaims + 1 {
			clients = append(clients, r.hold(r.request(plan.Dynamic, "192.0.2.2")))
		}
		if err := clients[maxClaims].report().Err; !errors.Is(err, errTooManyClaims) || clients[0].report().Err != nil {
			r.Errorf("the last client got %v", err)
		}
		if route := r.hold(r.request(plan.Follower, "192.0.2.2")); route.report().Err != nil {
			r.Error("programs have crowded out a route")
		}
	})
}

func TestAFullHALRefusesVisibly(t *testing.T) {
	run(t, 1, "", func(r *rig) {
		first := r.hold(r.request(plan.Static, "192.0.2.2"))
		second := r.hold(r.request(plan.Static, "192.0.2.3"))
		if why := explain.Session(second.status(), hal.Counters{}); !strings.Contains(why, "no capacity left") {
			r.Errorf("the explanation is %q", why)
		}
		pass(status.SettleTime)
		second.expect(status.Undecided, status.Failed)
		first.leave(0)
		pass(retryTime)
		if second.status().Location.Backend != "fake" {
			r.Errorf("the session is at %+v", second.status().Location)
		}
	})
}

func TestAnUnsolicitedSessionWaitsForASlowPeerAndEndsInSilence(t *testing.T) {
	run(t, 9, "interfaces: [{name: eth0, unsolicited: {from: [0.0.0.0/0]}}]", func(r *rig) {
		hello := wire.Packet{
			State: wire.Down, DetectMult: 3, MyDiscriminator: 9,
			DesiredMinTx: 10 * time.Second, RequiredMinRx: time.Second,
		}
		path := hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: "eth0"}
		r.fake.Raise(hal.Event{Kind: hal.Unmatched, Packet: hello, Path: &path})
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
		view, feed := r.Watch()
		for range MaxBacklog + 1 {
			r.Configure(new(*view.Config))
		}
		synctest.Wait()
		if _, err := feed.Take(); !errors.Is(err, ErrBehind) {
			r.Errorf("got %v", err)
		}
	})
}

// A stuckHAL never returns from Program until it is released.
type stuckHAL struct {
	*haltest.Fake
	release chan struct{}
}

func (h stuckHAL) Program(s hal.Session) error {
	<-h.release
	return h.Fake.Program(s)
}

func TestReadersDoNotWaitForTheHAL(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		h := stuckHAL{haltest.NewFake(9), make(chan struct{})}
		r := &rig{T: t, Manager: New(h, &config.Config{Discriminators: config.Range{Min: 9, Max: 9}}, slog.Default())}
		r.Start()
		r.hold(r.request(plan.Static, "192.0.2.2"))
		view, feed := r.Watch()
		close(h.release)
		events, err := feed.Next(t.Context())
		if len(view.Sessions) != 0 || err != nil || events[0].New == nil {
			t.Errorf("the view had %v, and the feed %v and %v", view.Sessions, events, err)
		}
		r.Stop(false)
	})
}
