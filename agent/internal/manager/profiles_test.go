package manager

import (
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const withProfiles = `defaults: {tx: 400ms, rx: 400ms, multiplier: 4, min-ttl: 9}
interfaces: [{name: eth0, tx: 300ms, rx: 300ms}]
profiles:
  - {name: fast, tx: 50ms, dscp: 1}
  - {name: off, shutdown: true}
  - {name: signed, rx: 900ms, dscp: 2, auth: {type: keyed-sha1, secret: sesame}}
`

func (r *rig) reconfigure(file string) {
	c, err := config.Parse("f.yaml", []byte(file))
	labtest.Must(r, err)
	r.Atomically(func() { r.Configure(c) })
}

func (c *client) expectTimers(tx, rx time.Duration, multiplier uint8) {
	c.rig.Helper()
	got := c.status().Config
	if got.TX != tx*time.Millisecond || got.RX != rx*time.Millisecond || got.Multiplier != multiplier {
		c.rig.Errorf("the session has %+v", got)
	}
}

func TestAProfileComesBetweenASessionAndItsInterface(t *testing.T) {
	for _, origin := range []plan.Origin{plan.Static, plan.Dynamic} {
		run(t, 9, withProfiles, func(r *rig) {
			r.hold(r.request(origin, "192.0.2.3", "profile", "fast", "tx", "70ms")).expectTimers(70, 300, 4)
			c := r.hold(r.request(origin, "192.0.2.2", "profile", "fast"))
			c.comeUp()
			c.expectTimers(50, 300, 4)
			r.reconfigure("profiles: [{name: fast, rx: 20ms, multiplier: 9}]")
			c.expectTimers(200, 20, 9)
			c.expect(status.Undecided, status.Usable)
		})
	}
}

func TestAnUnknownProfileRunsOnTheDefaultsUntilItIsDefined(t *testing.T) {
	run(t, 9, withProfiles, func(r *rig) {
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "profile", "later"))
		c.expectTimers(300, 300, 4)
		if s := c.status(); !slices.Equal(s.UnknownProfiles, []string{"later"}) || s.Profiles != nil {
			t.Errorf("the session is %+v", s)
		}
		r.reconfigure(withProfiles + "  - {name: later, tx: 10ms}\n")
		c.expectTimers(10, 300, 4)
		if s := c.status(); !slices.Equal(s.Profiles, []string{"later"}) || s.UnknownProfiles != nil {
			t.Errorf("the session is %+v", s)
		}
	})
}

func TestProfilesThatShareASession(t *testing.T) {
	run(t, 9, withProfiles, func(r *rig) {
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "profile", "off"))
		c.expect(status.ShutDown)
		r.hold(r.request(plan.Dynamic, "192.0.2.2", "profile", "fast"))
		r.hold(r.request(plan.Dynamic, "192.0.2.2", "profile", "signed"))
		c.expect(status.Undecided)
		c.expectTimers(50, 900, 4)
		if s := c.programmed(); s.Auth.Type != wire.KeyedSHA1 || s.DSCP.Value() != 2 {
			t.Errorf("the HAL has %+v", s)
		}
	})
}

func TestASurvivorKeepsItsProfileUntilItsClientReturns(t *testing.T) {
	run(t, 9, withProfiles, func(r *rig) {
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "profile", "signed"))
		c.comeUp()
		r.restart()
		r.hold(r.request(plan.Dynamic, "192.0.2.2"))
		if s := c.programmed(); s.Auth.Type != wire.KeyedSHA1 || s.DSCP.Value() != 2 || s.Packet.State != wire.Up {
			t.Errorf("the HAL has %+v", s)
		}
		c.claim()
		pass(time.Second)
		if clients := c.status().ClientNames(); len(clients) != 2 || slices.Contains(clients, "handover") {
			t.Errorf("the clients are %q", clients)
		}
	})
}

func TestTheCBitIsSetOnlyWhereTheSessionOutlivesTheAgent(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "control-plane-independent", "true"))
		expect := func(want bool) {
			t.Helper()
			s := c.programmed()
			for _, p := range []wire.Packet{s.Packet, s.Fallback} {
				if p.Flags.Has(wire.ControlPlaneIndependent) != want {
					t.Errorf("the HAL has %+v", p)
				}
			}
		}
		expect(false)
		c.comeUp()
		expect(true)
		c.locate(hal.Location{Backend: "software", Interface: "eth0"})
		expect(false)
		c.locate(hal.Location{Backend: "fake", Durable: true, Interface: "eth0"})
		expect(true)
		c.change(r.request(plan.Dynamic, "192.0.2.2"))
		expect(false)
		c.expect(status.Undecided, status.Usable)
	})
}
