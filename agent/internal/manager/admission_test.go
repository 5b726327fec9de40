package manager

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A meteredFake simulates a backend whose clock can send so many packets a second, and peers that agree to all.
type meteredFake struct {
	*haltest.Fake
	perSecond, readings atomic.Int64
	peak                atomic.Int64 // of the load, in percent

	sending atomic.Int64
	rates   map[wire.Discriminator]int64
}

func (f *meteredFake) setRate(id wire.Discriminator, interval time.Duration) {
	rate := int64(time.Second / interval)
	sending := f.sending.Add(rate - f.rates[id])
	f.rates[id] = rate
	f.peak.Store(max(f.peak.Load(), 100*sending/f.perSecond.Load()))
}

func (f *meteredFake) Program(s hal.Session) error {
	err := f.Fake.Program(s)
	f.setRate(s.ID(), s.Packet.DesiredMinTx)
	answer := wire.Packet{
		State: wire.Up, DetectMult: 3, MyDiscriminator: 9, YourDiscriminator: s.ID(),
		DesiredMinTx: time.Millisecond, RequiredMinRx: time.Millisecond,
	}
	switch {
	case s.Packet.State == wire.Down:
		answer.State = wire.Init
	case s.Packet.Flags.Has(wire.Poll):
		answer.Flags = wire.Final
	}
	if answer != s.Expect && s.Packet.State != wire.AdminDown {
		f.Raise(hal.Event{Kind: hal.Received, ID: s.ID(), Packet: answer})
	}
	return err
}

func (f *meteredFake) Remove(id wire.Discriminator) error {
	f.setRate(id, time.Hour)
	return f.Fake.Remove(id)
}

func (f *meteredFake) Usage() []hal.Usage {
	f.readings.Add(1)
	usage := f.Fake.Usage()
	share := float64(f.sending.Load()) / float64(f.perSecond.Load())
	usage[0].Load = hal.Load{Measured: true, Share: min(share, 1), Late: share > 1}
	return usage
}

type meteredRig struct {
	*rig
	clock  *meteredFake
	claims *Claims[int]
}

// runMetered has a clock that can do 1,000 sessions at 10 ms.
func runMetered(t *testing.T, test func(*meteredRig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &meteredRig{rig: &rig{T: t}}
		r.clock = &meteredFake{Fake: haltest.NewFake(1 << 16), rates: map[wire.Discriminator]int64{}}
		r.clock.perSecond.Store(100_000)
		r.start(0, "10ms")
		defer func() { r.Stop(false) }()
		test(r)
	})
}

func (r *meteredRig) start(sessions int, interval string) {
	c, _ := config.Parse("f.yaml", nil)
	r.Manager = New(r.clock, c, slog.New(slog.DiscardHandler))
	r.claims = NewClaims[int](r.Manager, nil)
	r.ask(sessions, interval)
	r.Start()
}

func (r *meteredRig) ask(sessions int, interval string) {
	wanted := map[int]plan.Request{}
	for n := range sessions {
		wanted[n] = r.request(plan.Static, fmt.Sprintf("10.0.%d.%d", n/250, 1+n%250), "tx", interval, "rx", interval)
	}
	r.Atomically(func() { r.claims.Replace(wanted) })
}

// expect checks that all are Up for the first time, and how many have their own timers.
func (r *meteredRig) expect(when string, least, most int) {
	r.Helper()
	pass(10 * time.Second)
	fast := 0
	for _, s := range r.View().Sessions {
		if s.State != wire.Up || s.Ups != 1 || s.Restrained() == (s.Advertised == s.Config.Timers) {
			r.Fatalf("%s, a session is %+v", when, s)
		}
		if !s.Restrained() {
			fast++
		}
	}
	if fast < least || fast > most {
		r.Errorf("%s, %d sessions are fast", when, fast)
	}
}

func (r *meteredRig) expectNoOverload() {
	r.Helper()
	if peak := r.clock.peak.Load(); peak > 92 {
		r.Errorf("the load has been %d%%", peak)
	}
}

func TestSessionsSpeedUpAsFarAsThereIsRoom(t *testing.T) {
	runMetered(t, func(r *meteredRig) {
		r.ask(40, "10ms")
		r.expect("with few", 40, 40)
		if r.clock.readings.Load() > 0 {
			t.Error("the load is read for a few sessions")
		}
		r.ask(500, "10ms")
		r.expect("while they fit", 500, 500)
		r.ask(5000, "10ms")
		r.expect("with too many", 830, 860)
		for _, s := range r.View().Sessions {
			if s.Path.Peer.As4()[2] < 2 && s.Restrained() {
				t.Fatalf("%v, which was there before, is slowed", s.Path)
			}
		}

		r.Stop(true)
		r.start(5000, "10ms")
		r.expect("after a restart", 830, 860)
		r.expectNoOverload()

		r.clock.perSecond.Store(1_000_000)
		r.expect("once there is room", 5000, 5000)
		readings := r.clock.readings.Load()
		pass(time.Minute)
		if r.clock.readings.Load() != readings {
			t.Error("it does not fall idle")
		}
	})
}

func TestFasterTimersWaitForRoomToo(t *testing.T) {
	runMetered(t, func(r *meteredRig) {
		r.ask(2000, "100ms")
		r.expect("at first", 2000, 2000)
		r.ask(2000, "10ms")
		r.expect("with faster timers", 760, 780)
		for _, s := range r.View().Sessions {
			if s.Advertised.TX > 100*time.Millisecond {
				t.Fatalf("a session has gone back to %v", s.Advertised)
			}
		}
		r.expectNoOverload()
	})
}

func TestTheNewestSlowDownWhilePacketsLeaveLate(t *testing.T) {
	runMetered(t, func(r *meteredRig) {
		r.ask(250, "10ms")
		r.expect("at first", 250, 250)
		r.ask(1000, "10ms")
		r.expect("with too many", 880, 900)
		r.clock.perSecond.Store(50_000)
		r.expect("on a slower clock", 300, 490)
		for _, s := range r.View().Sessions {
			if s.Path.Peer.As4()[2] == 0 && s.Restrained() {
				t.Fatalf("%v, which is among the oldest, is slowed", s.Path)
			}
		}
	})
}

func TestSlowSessionsThatComeLaterGetRoomToo(t *testing.T) {
	runMetered(t, func(r *meteredRig) {
		r.ask(700, "10ms")
		r.expect("at first", 700, 700)
		r.clock.perSecond.Store(80_000)
		r.ask(9000, "10ms")
		r.expect("with many more", 300, 640)
	})
}
