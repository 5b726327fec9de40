package paths

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

func managementRoute(h *fakeHost) { h.route(remote4, eth1, "192.0.3.2", "192.0.3.1") }

func realRoute(h *fakeHost) { h.route(remote4, eth0, "192.0.2.2", "192.0.2.1") }

// reroute takes a session through states by one route, and then gives it another.
func (r *rig) reroute(states ...wire.State) hal.Session {
	s := multihop(remote4)
	r.change(managementRoute)
	for _, state := range states {
		r.program(s, state)
	}
	r.change(realRoute)
	return s
}

func TestASourceIsFoundAgainWhileDown(t *testing.T) {
	withRig(t, func(r *rig) {
		r.expectPath(r.reroute(wire.Down), eth0, "192.0.2.1")
	})
}

func TestASourceIsKeptUntilTheSessionGoesDown(t *testing.T) {
	withRig(t, func(r *rig) {
		s := r.reroute(wire.Down, wire.Init, wire.Up)
		time.Sleep(3 * holdTime)
		r.expectPath(s, eth0, "192.0.3.1")
		r.program(s, wire.Down)
		r.expectPath(s, eth0, "192.0.2.1")
	})
}

func TestASourceIsKeptOnlyWhileTheHostHasIt(t *testing.T) {
	withRig(t, func(r *rig) {
		s := r.reroute(wire.Up)
		r.change(func(h *fakeHost) { h.flushAddresses(eth1) })
		r.expectPath(s, eth0, "192.0.2.1")
	})
}

func TestAHandshakeOrGoodbyeKeepsItsSourceForAWhile(t *testing.T) {
	for _, states := range [][]wire.State{{wire.Down, wire.Init}, {wire.Up, wire.AdminDown}} {
		withRig(t, func(r *rig) {
			s := r.reroute(states...)
			time.Sleep(holdTime - time.Millisecond)
			r.program(s, states[1])
			r.expectPath(s, eth0, "192.0.3.1")
			time.Sleep(solicitInterval)
			r.expectPath(s, eth0, "192.0.2.1")
		})
	}
}

func TestOnlyAnUpSurvivorKeepsItsSource(t *testing.T) {
	for state, local := range map[wire.State]string{wire.Up: "192.0.3.1", wire.Down: "192.0.2.1"} {
		withRig(t, func(r *rig) {
			r.change(realRoute)
			s := multihop(remote4)
			s.Packet.State = state
			if err := r.table.Restore(s, 0, resolveSession(routedHost(), s, Route{})); err != nil {
				r.Fatal(err)
			}
			r.expectPath(s, eth0, local)
		})
	}
}

func TestALostLinkIsReportedBeforeAnotherIsFound(t *testing.T) {
	for _, loss := range []struct {
		fault hal.Fault
		edit  func(*fakeHost)
	}{
		{hal.LinkDown, func(h *fakeHost) { h.links[eth0].Carrier = false }},
		{hal.NoInterface, func(h *fakeHost) { delete(h.links, eth0) }},
		{hal.LinkDown, func(h *fakeHost) {
			h.links[eth0].Enabled = false
			h.flushAddresses(eth0)
		}},
	} {
		for _, s := range []hal.Session{singleHop("192.0.2.2", ""), byGateway(remote4, "192.0.2.2", "")} {
			withRig(t, func(r *rig) {
				r.change(func(h *fakeHost) { h.addAddresses(eth1, "192.0.2.51/24") })
				r.program(s, wire.Up)
				r.expectPath(s, eth0, "192.0.2.1")
				r.change(loss.edit)
				r.change(managementRoute)
				r.expectReport(loss.fault)
				r.program(s, wire.Down)
				r.expectPath(s, eth1, "192.0.2.51")
			})
		}
	}
}

func TestASessionRestsWhileTheHostDoes(t *testing.T) {
	withRig(t, func(r *rig) {
		s := r.reroute(wire.Down)
		r.reported()
		for _, state := range []wire.State{wire.Init, wire.Down, wire.Up, wire.Down, wire.Up, wire.AdminDown} {
			r.program(s, state)
			r.change(realRoute)
			time.Sleep(2 * holdTime)
		}
		if moves := r.reported(); len(moves) > 0 {
			r.Errorf("it moved: %+v", moves)
		}
	})
}

func TestANewNextHopAppliesAtOnce(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(byGateway(remote4, "192.0.2.2", ""), wire.Up)
		s := byGateway(remote4, "192.0.3.2", "")
		r.program(s, wire.Up)
		r.expectPath(s, eth1, "192.0.2.1")
		r.program(byGateway(remote4, "192.0.3.77", ""), wire.Up)
		r.expectReport(hal.NoNeighbor)
	})
}

func TestAnUpSessionRidesOutAFlushAndAMissingRoute(t *testing.T) {
	withRig(t, func(r *rig) {
		s := r.reroute(wire.Up)
		before := r.routeOf(s)
		r.change(func(h *fakeHost) { clear(h.neighbors) })
		if got := r.routeOf(s); got != before {
			r.Errorf("a flush changed the route to %+v", got)
		}
		time.Sleep(solicitInterval)
		r.change(func(h *fakeHost) {
			if !slices.Contains(h.solicited, platform.NeighborKey{Link: eth0, Addr: addr("192.0.2.2")}) {
				r.Errorf("the gateway is not among the solicited %v", h.solicited)
			}
			clear(h.routes)
		})
		if got := r.routeOf(s); got.Fault != hal.NoRoute || got.Key != before.Key {
			r.Errorf("without a route it has %+v", got)
		}
	})
}

func TestADuplicateWaitsForItsPath(t *testing.T) {
	withRig(t, func(r *rig) {
		first := singleHop("192.0.2.2", "eth0")
		second := singleHop("192.0.2.2", "")
		second.Packet.MyDiscriminator = 2
		r.program(first, wire.Up)
		r.program(second, wire.Down)
		r.expectReport(hal.Duplicate)
		r.expectPath(first, eth0, "192.0.2.1")
		if err := r.table.Remove(first.ID()); err != nil {
			r.Fatal(err)
		}
		time.Sleep(solicitInterval)
		r.expectPath(second, eth0, "192.0.2.1")
	})
}

func TestARefusedSessionIsNotHeld(t *testing.T) {
	withRig(t, func(r *rig) {
		r.refusal = hal.ErrUnsupported
		s := r.reroute(wire.Up)
		r.change(func(h *fakeHost) { h.route(remote4, tun0, "10.0.0.2", "10.0.0.1") })
		r.expectReport(hal.Refused)
		if err := r.table.Program(s); !errors.Is(err, hal.ErrUnsupported) || r.table.Len() != 0 {
			r.Errorf("got %v, with %d sessions", err, r.table.Len())
		}
	})
}

func TestAFullTableRefuses(t *testing.T) {
	withRig(t, func(r *rig) {
		s := singleHop("192.0.2.2", "")
		for range 3 {
			r.program(s, wire.Down)
			s.Packet.MyDiscriminator++
		}
		if err := r.table.Program(s); !errors.Is(err, hal.ErrFull) {
			r.Errorf("got %v", err)
		}
	})
}

func TestALocationIsReportedAfterAnyBacklog(t *testing.T) {
	withRig(t, func(r *rig) {
		s := singleHop("192.0.2.2", "")
		for range 2 * cap(r.events) {
			r.program(s, wire.Down)
			if err := r.table.Remove(s.ID()); err != nil {
				r.Fatal(err)
			}
		}
		r.program(singleHop("192.0.2.2", "eht0"), wire.Down)
		r.reported()
		time.Sleep(solicitInterval)
		r.expectReport(hal.NoInterface)
	})
}
