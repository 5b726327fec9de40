package zebra

import (
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
)

func TestANewRegistrationHearsDownAtOnce(t *testing.T) {
	run(t, frr103, "", func(r *rig) {
		r.cut()
		bgpd := r.launch(7, "bgpd")
		r.replay()
		r.add(bgpd, gateway(0))
		r.expect(down)
		simtest.Pass(time.Minute)
		r.expect()
	})
}

// The sessions do not outlast the agent here, so nothing but the replay says that bgpd may believe one Up.
func TestAReplayedRegistrationWaitsForAVerdict(t *testing.T) {
	run(t, frr103, "", func(r *rig) {
		r.world.Durable = false
		bgpd := r.launch(7, "bgpd", gateway(0))
		r.stop()
		r.world.Set(1, simtest.Condition{Cut: true})
		r.cut()
		r.forgetTold()
		r.start()
		simtest.Pass(replayGap)
		r.expect()
		r.add(bgpd, gateway(1))
		r.expect("down 10.0.1.2 from 10.0.1.1 on 2")
		simtest.Pass(5 * time.Second)
		r.expect(down)
	})
}

func TestARegistrationThatReplacesOneThatWasUpWaitsForAVerdict(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		bgpd := r.launch(7, "bgpd", gateway(0))
		r.forgetTold()
		r.remove(bgpd)
		r.add(bgpd, multihop())
		r.expect()
	})
}

func TestOnlyASecondUseIsToldAgain(t *testing.T) {
	run(t, frr103, "", func(r *rig) {
		staticd := r.launch(7, "staticd", gateway(0))
		r.forgetTold()
		for uses := range 3 {
			r.replay()
			simtest.Pass(time.Duration(uses) * replayGap)
			r.expect()
			r.add(staticd, gateway(0))
			r.expect(up)
		}
		simtest.Pass(time.Hour)
		r.expect()
	})
}

// multihop is an iBGP neighbour's registration with the address of the first gateway, which does not answer it.
func multihop() registration {
	r := gateway(0)
	r.multihop = true
	r.iface = ""
	r.local = netip.MustParseAddr("198.51.100.1")
	r.hops = 255
	return r
}

func TestASessionThatIsDownDoesNotResetAnotherWithItsAddress(t *testing.T) {
	ospf := gateway(0)
	ospf.local = netip.IPv4Unspecified()
	const ospfUp, ospfDown = "up 10.0.0.2 from 0.0.0.0 on 1", "down 10.0.0.2 from 0.0.0.0 on 1"
	run(t, frr84, "", func(r *rig) {
		bgpd := r.launch(7, "bgpd")
		ospfd := r.launch(8, "ospfd", ospf)
		r.expect(ospfDown, ospfUp)
		r.add(bgpd, multihop())
		simtest.Pass(time.Hour)
		r.expect()

		r.stop()
		r.start()
		simtest.Pass(time.Hour)
		r.expect(ospfUp)

		// bgpd has heard OSPF's Up too, so a Down would now reset it.
		r.remove(ospfd)
		simtest.Pass(time.Minute)
		r.expect()
		replays := r.replays
		for range 3 {
			r.add(ospfd, ospf)
			simtest.Pass(time.Minute)
			r.remove(ospfd)
			simtest.Pass(time.Minute)
			r.expect(ospfDown, ospfUp)
		}
		if r.replays != replays {
			t.Errorf("the deregistrations led to %d replays", r.replays-replays)
		}
	})
}

func TestSessionsFailOnceFRRHasStopped(t *testing.T) {
	for name, stop := range map[string]func(*rig, *simulatedDaemon){
		"the daemon first": func(r *rig, d *simulatedDaemon) {
			r.kill(d)
			simtest.Pass(3 * time.Second)
			r.killZebra()
		},
		"zebra first": func(r *rig, d *simulatedDaemon) {
			r.killZebra()
			simtest.Pass(3 * time.Second)
			r.kill(d)
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, frr84, "client-grace: 10s", func(r *rig) {
				independent := gateway(1)
				independent.cBit = true
				stop(r, r.launch(7, "isisd", gateway(0), independent))
				simtest.Pass(2 * redialPause)
				r.expectClients("frr-isisd")
				if r.world.Flaps(0) != 1 || r.world.Flaps(1) != 0 {
					t.Errorf("the gateways saw %d and %d failures", r.world.Flaps(0), r.world.Flaps(1))
				}
				simtest.Pass(10 * time.Second)
				r.expectClients()
			})
		})
	}
}

// A zebra that is ending may report its daemons gone while they run.
func TestADaemonThatMayRunKeepsItsSessions(t *testing.T) {
	run(t, frr84, "client-grace: 10s", func(r *rig) {
		r.launch(7, "bgpd", gateway(0))
		r.launch(8, "", gateway(1))
		r.do(func() { r.relayLocked(0, frr84.clientRegister+1, []byte{0, 0, 0, 7}) })
		r.killZebra()
		simtest.Pass(9 * time.Second)
		r.expectClients("frr-bgpd", "frr-pid-8")
		simtest.Pass(2 * time.Second)
		r.expectClients("frr-pid-8")
		simtest.Pass(reconnectTime)
		r.expectClients()
	})
}

func TestASlowReplayIsStillOne(t *testing.T) {
	run(t, frr103, "", func(r *rig) {
		r.world.Durable = false
		bgpd := r.launch(7, "bgpd", gateway(0))
		r.stop()
		r.cut()
		r.forgetTold()
		bgpd.connected = false
		r.start()
		r.do(func() { r.announceLocked(bgpd) })
		simtest.Pass(3 * replayGap)
		r.do(func() { r.registerLocked(bgpd.sessions...) })
		r.expect()
	})
}

func TestAFailureIsToldToTheFirstDaemonThatReturns(t *testing.T) {
	for name, restartsAgent := range map[string]bool{"zebra restarts": false, "the agent too": true} {
		t.Run(name, func(t *testing.T) {
			run(t, frr84, "", func(r *rig) {
				bgpd := r.launch(7, "bgpd", gateway(0))
				r.launch(8, "ospfd", gateway(0))
				r.killZebra()
				if restartsAgent {
					r.stop()
					r.start()
				}
				r.cut()
				r.forgetTold()
				r.startZebra()
				r.reconnect(bgpd)
				r.expect(down)
			})
		})
	}
}
