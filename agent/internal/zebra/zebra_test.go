package zebra

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	up        = "up 10.0.0.2 from 10.0.0.1 on 1"
	down      = "down 10.0.0.2 from 10.0.0.1 on 1"
	adminDown = "admin-down 10.0.0.2 from 10.0.0.1 on 1"
)

func (r *rig) cut() {
	r.world.Set(0, simtest.Condition{Cut: true})
	simtest.Pass(time.Second)
}

func (r *rig) mend() {
	r.world.Set(0, simtest.Condition{})
	simtest.Pass(3 * time.Second)
}

func TestEveryKnownReleaseIsServed(t *testing.T) {
	for name, n := range map[string]numbers{
		"8.2 to 9.0": frr84, "9.1": frr91, "10.0 to 10.1": frr100, "10.2 to 10.7": frr103,
	} {
		run(t, n, "client-grace: 1s", func(r *rig) {
			r.expectLogged(name, 1)
			r.expectProblem("")
			bgpd := r.launch(7, "bgpd", gateway(0))
			r.expectClients("frr-bgpd")
			r.cut()
			r.mend()
			r.world.Set(0, simtest.Condition{ShutDown: true})
			simtest.Pass(time.Minute)
			r.expect(down, up, down, up, adminDown)
			r.kill(bgpd)
			simtest.Pass(time.Second)
			r.expectClients()
		})
	}
}

func TestOtherReleasesAreRefused(t *testing.T) {
	for name, n := range map[string]numbers{
		"8.0":                     {6, 25, 18, 25, 29, 40, 36, 117, -1},
		"8.1":                     {6, 25, 18, 25, 29, 40, 36, 121, -1},
		"another header":          {7, 26, 19, 26, 27, 36, 33, 120, -1},
		"another route type":      {6, 27, 19, 26, 27, 36, 33, 120, -1},
		"a command before hello":  {6, 26, 20, 27, 28, 37, 34, 121, -1},
		"a command before replay": {6, 26, 19, 27, 28, 37, 34, 120, -1},
		"a command after all":     {6, 26, 19, 26, 27, 36, 33, 118, -1},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, n, "", func(r *rig) {
				r.launch(7, "bgpd", gateway(0))
				simtest.Pass(time.Minute)
				r.expectProblem("FRR 8.2 to 10.7")
				r.expectLogged("zebra is refused", 1)
				r.expectClients()
				r.expect()

				r.do(func() { r.numbers = frr103 })
				simtest.Pass(probeTimeout + refusalPause + 2*time.Second)
				r.expectProblem("")
				r.expect(down, up)
			})
		})
	}
}

func TestBFDDIsRefused(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		r.launch(7, "bgpd", gateway(0))
		r.do(func() { r.bfdd = "/run/frr/bfdd.vty" })
		simtest.Pass(10 * time.Second)
		r.expectProblem("bfdd=no")
		r.expectLogged("bfdd runs beside", 1)
		r.expectClients()
		r.expect(down, up)
		r.do(func() { r.bfdd = "" })
		simtest.Pass(4 * time.Second)
		r.expectProblem("")
		r.expectClients("frr-bgpd")
	})
}

func TestARestartOfTheAgentSaysOnlyWhatIsTrue(t *testing.T) {
	for _, file := range []string{"", "client-grace: 0s"} {
		run(t, frr103, file, func(r *rig) {
			r.launch(7, "bgpd", gateway(0))
			r.expect(down, up)
			r.stop()
			simtest.Pass(5 * time.Second)
			r.start()
			r.expect() // the session has yet to show that it is alive
			simtest.Pass(time.Second)
			r.expect(up)
			r.expectClients("frr-bgpd")
			r.expectNoFlap()

			r.stop()
			r.cut()
			r.start()
			r.expect(down)
		})
	}
}

func TestAdoptedSessionsWaitForTheDaemons(t *testing.T) {
	run(t, frr84, "client-grace: 1s", func(r *rig) {
		bgpd := r.launch(7, "bgpd", gateway(1), gateway(0))
		r.killZebra()
		r.stop()
		r.remove(bgpd)
		r.start()
		simtest.Pass(40 * time.Second)
		r.startZebra()
		simtest.Pass(time.Minute)
		r.reconnect(bgpd)
		r.expectClients("frr-bgpd", "handover")
		simtest.Pass(replayTime)
		r.expectClients("frr-bgpd")
		r.expectNoFlap()
	})
}

func TestSessionsOutlastZebra(t *testing.T) {
	for _, c := range []struct {
		program, client string
		away            time.Duration
	}{
		{"bgpd", "frr-bgpd", time.Hour},
		{"staticd", "frr-staticd", time.Hour},
		{"", "frr-pid-7", time.Minute},
	} {
		run(t, frr84, "client-grace: 0s", func(r *rig) {
			d := r.launch(7, c.program, gateway(1), gateway(0))
			r.killZebra()
			r.expectProblem("out of reach")
			r.remove(d)
			simtest.Pass(c.away)
			r.startZebra()
			r.expectProblem("")
			simtest.Pass(time.Minute)
			r.reconnect(d)
			r.forgetTold()
			simtest.Pass(time.Minute)
			r.expectClients(c.client)
			r.expectNoFlap()
			r.forgetTold()
			r.cut()
			r.expect(down)
		})
	}
}

func TestACutWhileZebraIsAwayIsToldAfterwards(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		bgpd := r.launch(7, "bgpd", gateway(0))
		r.killZebra()
		r.cut()
		r.startZebra()
		r.reconnect(bgpd)
		r.expect(down, up, down)
	})
}

func TestADaemonRestartsWithoutAFlap(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		r.kill(r.launch(7, "bgpd", gateway(0)))
		simtest.Pass(20 * time.Second)

		// bgpd registers an open path until its peering is up.
		open := gateway(0)
		open.local = netip.IPv4Unspecified()
		open.iface = ""
		bgpd := r.launch(8, "bgpd", open)
		r.remove(bgpd)
		r.add(bgpd, gateway(0))
		simtest.Pass(time.Minute)
		r.expect(down, up, "up 10.0.0.2 from 0.0.0.0 on 0", up)
		r.expectClients("frr-bgpd")
		r.expectNoFlap()

		r.remove(bgpd)
		simtest.Pass(deregisterGrace)
		r.expectClients()
		r.expect()
	})
}

func TestOneUserLeaves(t *testing.T) {
	run(t, frr103, "", func(r *rig) {
		ospfd := r.launch(7, "ospfd", gateway(0))
		staticd := r.launch(8, "staticd", gateway(0), gateway(0))
		simtest.Pass(2 * reconnectTime)
		r.expectClients("frr-ospfd frr-staticd")
		r.remove(ospfd)
		r.remove(staticd)
		simtest.Pass(time.Minute)
		r.expectClients("frr-staticd")
		r.expectNoFlap()
		r.cut()
		r.expect(down, up, down)
	})
}

func TestReplaysComeToAnEnd(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		r.launch(7, "bgpd", gateway(0))
		r.launch(8, "ospfd", gateway(0))
		simtest.Pass(time.Hour)
		r.do(func() {
			if want := 3 + len(laterReplays); r.replays != want {
				t.Errorf("there were %d replays, want %d", r.replays, want)
			}
		})
	})
}

func TestVRFsGoByZebrasIDs(t *testing.T) {
	for _, n := range []numbers{frr84, frr100} {
		run(t, n, "", func(r *rig) {
			r.killZebra()
			r.do(func() { r.vrfs[5] = "red" })
			r.startZebra()
			inRed := gateway(0)
			inRed.vrf = 5
			inBlue := gateway(1)
			inBlue.vrf = 6
			r.launch(7, "bgpd", inRed, inBlue)
			simtest.Pass(time.Hour)
			r.expectLogged("zebra has not named VRF 6", 1)
			r.expect(down + " in 5") // the simulated host has no VRFs
			if all := r.manager.View().Sessions; len(all) != 1 || all[0].Path.VRF != "red" {
				t.Errorf("the sessions are %+v", all)
			}
			r.do(func() { r.out.Put(r.encodeLocked(6, n.vrfAdd, vrfBody("blue"))...) })
			r.expectClients("frr-bgpd", "frr-bgpd")
		})
	}
}

// A status without an interface would reach the sessions with that address on every interface.
func TestNoStatusIsWiderThanItsRegistration(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		early := gateway(0)
		early.key = key{peer: netip.MustParseAddr("fe80::1"), local: netip.IPv6Unspecified()}
		missing := early
		missing.iface = "eth9"
		r.launch(7, "bgpd", early, missing)
		simtest.Pass(time.Minute)
		r.expectClients("frr-bgpd")
		r.expectLogged("refused", 0)
		r.expect()
	})
}

func TestProfilesAndOurCBit(t *testing.T) {
	const file = `defaults: {tx: 400ms, multiplier: 5}
interfaces: [{name: eth0, rx: 250ms}]
profiles: [{name: fast, tx: 210ms, control-plane-independent: true}]`
	run(t, frr103, file, func(r *rig) {
		fast := gateway(0)
		fast.profile = "fast"
		typo := gateway(1)
		typo.profile = "\xff*"
		typo.multiplier = 7
		bgpd := r.launch(7, "bgpd", fast, typo)
		expect := func() {
			t.Helper()
			var got []string
			for _, s := range slices.SortedFunc(slices.Values(r.manager.View().Sessions), status.Compare) {
				p := s.Packet()
				independent := p.Flags.Has(wire.ControlPlaneIndependent)
				got = append(got, fmt.Sprint(p.DesiredMinTx, p.RequiredMinRx, p.DetectMult, independent))
			}
			if want := []string{"210ms 250ms 5 true", "400ms 200ms 7 false"}; !slices.Equal(got, want) {
				t.Errorf("the sessions send %q, want %q", got, want)
			}
		}
		simtest.Pass(time.Hour)
		expect()
		r.expectLogged("unknown profile", 1)

		r.stop()
		r.do(func() { bgpd.connected = false })
		r.start()
		expect()
		r.reconnect(bgpd)
		expect()
		r.expectClients("frr-bgpd", "frr-bgpd")
	})
}

// bgpd reads the bit only with a change of state, so it has to come with the Down.
func TestThePeersCBitOutlastsItsSession(t *testing.T) {
	s := &status.Status{}
	s.Remote.Flags = wire.ControlPlaneIndependent
	s.Expire()
	got, _ := statusOf(status.Report{Status: s, Verdict: status.Failed})
	if got != (answer{state: stateDown, peerCBit: true}) {
		t.Errorf("got %+v", got)
	}
}

func TestABadMessageHarmsNoOther(t *testing.T) {
	run(t, frr84, "", func(r *rig) {
		multicast := gateway(1)
		multicast.peer = netip.MustParseAddr("224.0.0.5")
		r.do(func() {
			r.out.Put(r.encodeLocked(0, 999, make([]byte, 9000))...)
			r.relayLocked(0, 999, nil)
			r.relayLocked(0, frr84.register, gateway(0).encode()[:20])
		})
		r.launch(7, "bgpd", multicast, gateway(0))
		simtest.Pass(time.Minute)
		r.expect(down, up)
		r.expectLogged("cut short", 1)
		r.expectLogged("not a unicast address", 1)
		r.expectLogged("connected to zebra", 1)
	})
}
