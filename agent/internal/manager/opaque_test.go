package manager

import (
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An asic is a HAL that runs the state machine. The test reports for it.
type asic struct{ *haltest.Fake }

func (asic) Run(hal.Intent) error { return nil }

func TestOnlyTheASICChangesTheStateOfItsSession(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		r.Stop(false)
		r.Manager = New(asic{r.fake}, r.View().Config, r.log)
		// What an agent with another HAL had heard cannot be taken back by a packet here.
		r.Remember([]status.Remembered{{Path: hal.Path{Peer: netip.MustParseAddr("192.0.2.2")}, PeerShutDown: 9}})
		r.Start()
		c := r.hold(r.request(plan.Static, "192.0.2.2"))
		for _, state := range []wire.State{wire.Up, wire.Down, wire.Up, wire.AdminDown} {
			c.raise(hal.Event{Kind: hal.Reported, Packet: wire.Packet{State: state}})
		}
		c.change(r.request(plan.Static, "192.0.2.2", "tx", "1s"))
		c.locate(hal.Location{Backend: "sonic", Interface: "eth0"})
		pass(time.Minute)
		c.expect(status.Undecided, status.Usable, status.Failed, status.Usable, status.ShutDown)
	})
}
