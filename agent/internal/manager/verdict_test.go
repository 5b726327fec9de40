package manager

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func (r *rig) holdWithHoldDown(origin plan.Origin, holdDown time.Duration) *client {
	request := r.request(origin, "192.0.2.2")
	request.HoldDown = holdDown
	return r.hold(request)
}

func TestVerdictsAndHoldDown(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.holdWithHoldDown(plan.Dynamic, time.Minute)
		pass(status.SettleTime - 1)
		c.expect(status.Undecided)
		pass(1)
		c.hear(wire.Init)
		c.hear(wire.AdminDown)
		c.hear(wire.Init)
		c.expire()
		c.expect(status.Failed, status.Usable, status.ShutDown, status.Usable, status.Failed)

		c.hear(wire.Init)
		pass(time.Minute - 1)
		c.expire()
		c.hear(wire.Init)
		pass(time.Minute - 1)
		c.expect(status.Failed)
		pass(1)
		c.expect(status.Usable)
		if s := c.status(); s.Failures != 2 || s.Ups != 4 {
			r.Errorf("the session is %+v", s)
		}
	})
}

func TestEachClaimHasItsOwnHoldDown(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		short := r.holdWithHoldDown(plan.Follower, time.Second)
		long := r.holdWithHoldDown(plan.Follower, time.Minute)
		short.comeUp()
		short.expire()
		short.hear(wire.Init)
		pass(time.Second)
		short.expect(status.Undecided, status.Usable, status.Failed, status.Usable)
		long.expect(status.Undecided, status.Usable, status.Failed)
	})
}

func TestAServedHoldDownStaysServed(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.holdWithHoldDown(plan.Follower, 8*time.Second)
		c.comeUp()
		c.expire()
		c.hear(wire.Init)
		pass(10 * time.Second)
		c.hear(wire.AdminDown)
		c.hear(wire.Init)
		c.expect(status.Undecided, status.Usable, status.Failed, status.Usable, status.ShutDown, status.Usable)

		r.restart(c)
		c.hear(wire.Up)
		c.expect(status.Undecided, status.Usable)

		longer := c.request
		longer.HoldDown = time.Hour
		c.change(longer)
		c.expect(status.Usable)
	})
}

func TestAHoldDownGoesOnAcrossARestart(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.holdWithHoldDown(plan.Follower, 8*time.Second)
		c.comeUp()
		c.expire()
		c.hear(wire.Init)
		pass(3 * time.Second)
		r.restart(c)
		c.hear(wire.Up)
		pass(5*time.Second - 1)
		c.expect(status.Undecided, status.Failed)
		pass(1)
		c.expect(status.Usable)
	})
}

func TestAdminDownDoesNotWipeOutAFailure(t *testing.T) {
	up := (*client).comeUp
	down := (*client).expire
	for name, test := range map[string]struct {
		before []func(*client)
		want   status.Verdict
	}{
		"never Up":  {nil, status.Undecided},
		"Up":        {[]func(*client){up}, status.Usable},
		"failed":    {[]func(*client){up, down}, status.Failed},
		"held down": {[]func(*client){up, down, up}, status.Failed},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 9, "", func(r *rig) {
				c := r.holdWithHoldDown(plan.Follower, time.Minute)
				c.locate(hal.Location{Backend: "fake", Durable: true, Interface: "eth0"})
				for _, step := range test.before {
					step(c)
				}
				c.hear(wire.AdminDown)
				pass(time.Hour)
				r.restart(c)
				if got := c.report(); got.Verdict != status.ShutDown || got.Standing != test.want {
					r.Errorf("the verdict is %v, and the standing %v", got.Verdict, got.Standing)
				}
			})
		})
	}
}

func TestAStaleSessionIsUndecidedForTheOrphanTimeout(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(plan.Static, "192.0.2.2"))
		c.comeUp()
		c.locate(hal.Location{Interface: "eth0", Fault: hal.Stale})
		pass(time.Minute - 1)
		c.expect(status.Undecided, status.Usable, status.Undecided)
		pass(1)
		c.expect(status.Failed)
	})
}

func TestASessionThatWasStaleHasToHearFromItsPeer(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(plan.Static, "192.0.2.2"))
		c.comeUp()
		c.hear(wire.Up)
		c.locate(hal.Location{Interface: "eth0", Fault: hal.Stale})
		pass(time.Second)
		c.locate(hal.Location{Interface: "eth0"})
		c.expect(status.Undecided, status.Usable, status.Undecided)
		c.hear(wire.Up)
		c.expect(status.Usable)
	})
}
