package track

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	// handshake is enough for a session to come Up, and withinProbes is what the manual
	// allows for a next hop's silence to be noticed.
	handshake    = 3 * time.Second
	withinProbes = 15 * time.Second

	routeAndRule = `
routes: [{prefix: 203.0.113.0/24, via: 10.0.0.2, on-admin-down: %[1]s}]
rules: [{priority: 100, table: 7, peer: 10.0.0.2, on-admin-down: %[1]s}]`
)

type condition = simtest.Condition

// A rig is a Tracker and its manager in a simulated world with three gateways.
type rig struct {
	*testing.T
	*simtest.World
	log     bytes.Buffer // the Tracker's
	file    string
	hold    *simtest.Agent
	manager *manager.Manager
	tracker *Tracker
}

func run(t *testing.T, file string, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, World: simtest.New(t, 3), file: file}
		r.Durable = true
		r.start()
		simtest.Pass(handshake)
		test(r)
		r.stop(false)
		r.expect("once the agent has stopped", "", 0)
	})
}

func (r *rig) start() {
	c, err := config.Parse("f.yaml", []byte(r.file))
	labtest.Must(r, err)
	hold := r.Attach()
	r.hold = hold
	r.manager = manager.New(hold, c, slog.New(slog.DiscardHandler))
	open := func(changed func(platform.RouteKey)) (Router, error) { return hold.OpenRouter(changed), nil }
	r.tracker, err = New(r.manager, r.World, open, slog.New(slog.NewTextHandler(&r.log, nil)))
	labtest.Must(r, err)
	hold.FollowHost(r.tracker.HostChanged)
	r.tracker.Configure(c)
	r.manager.Start()
}

func (r *rig) stop(handover bool) {
	r.manager.Stop(handover)
	r.tracker.Close(handover)
	labtest.Must(r, r.hold.Detach())
}

// after puts gateway 0 into a condition, and lets time pass.
func (r *rig) after(c condition, d time.Duration) {
	r.Set(0, c)
	simtest.Pass(d)
}

// expect checks the next hops of all routes, given by their gateways' numbers, and the number of rules.
func (r *rig) expect(when, hops string, rules int) {
	r.Helper()
	got := ""
	for _, via := range r.Hops(netip.Prefix{}) {
		got += fmt.Sprint(simtest.LinkOf(via))
	}
	if got != hops || len(r.Rules()) != rules {
		r.Errorf("%s the next hops are %q, with %d rules; want %q and %d", when, got, len(r.Rules()), hops, rules)
	}
}

func (r *rig) expectBoth(when string, present bool) {
	r.Helper()
	if present {
		r.expect(when, "0", 1)
	} else {
		r.expect(when, "", 0)
	}
}

// forbidChanges makes any change of a route a failure, until the returned function is called.
func (r *rig) forbidChanges() (allow func()) {
	r.WatchHops(func(via netip.Addr, joins bool) { r.Errorf("next hop %v changed: it joins is %v", via, joins) })
	return func() { r.WatchHops(nil) }
}

func TestEachPolicyForAdminDown(t *testing.T) {
	for policy, want := range map[string]struct{ answering, gone bool }{
		"probe": {true, false}, "keep": {true, true}, "withdraw": {false, false},
	} {
		for loss, lost := range map[string]condition{
			"power":   {ShutDown: true, Silent: true, Cut: true},
			"carrier": {ShutDown: true, Silent: true, NoCarrier: true},
		} {
			t.Run(policy+"/"+loss, func(t *testing.T) {
				run(t, fmt.Sprintf(routeAndRule, policy), func(r *rig) {
					stopped := condition{ShutDown: true, Silent: true}
					r.after(stopped, time.Minute)
					r.expectBoth("after the gateway has stopped its BFD", want.answering)
					r.after(lost, withinProbes)
					r.expectBoth("after it is gone", want.gone)
					r.stop(true)
					r.start()
					simtest.Pass(time.Minute)
					r.expectBoth("after a restart", want.gone)
					r.after(stopped, askInterval+time.Second)
					r.expectBoth("after it answers again", want.answering)
					r.after(condition{}, handshake)
					r.expectBoth("after its BFD is back", true)
				})
			})
		}
	}
}

func TestOnATunnelTheLinkDecides(t *testing.T) {
	run(t, fmt.Sprintf(routeAndRule, "probe"), func(r *rig) {
		r.after(condition{Tunnel: true, ShutDown: true}, time.Second)
		r.after(condition{Tunnel: true, ShutDown: true, Cut: true}, time.Minute)
		r.expectBoth("with carrier", true)
		r.after(condition{Tunnel: true, ShutDown: true, NoCarrier: true}, time.Second)
		r.expectBoth("without carrier", false)
	})
}

func TestAdminDownPutsBackNothingThatHadFailed(t *testing.T) {
	for _, policy := range []string{"probe", "keep"} {
		run(t, fmt.Sprintf(routeAndRule, policy), func(r *rig) {
			r.after(condition{Cut: true}, time.Second)
			r.after(condition{Cut: true, ShutDown: true}, time.Second)
			r.after(condition{ShutDown: true}, time.Minute)
			if verdict := r.manager.View().Sessions[0].Verdict; verdict != status.ShutDown {
				r.Errorf("the verdict is %v", verdict)
			}
			r.expectBoth("under "+policy, false)
		})
	}
}

func TestARouteThatAnAgentWithoutMemoryFindsIsKeptUnderAdminDown(t *testing.T) {
	run(t, fmt.Sprintf(routeAndRule, "probe"), func(r *rig) {
		r.after(condition{ShutDown: true}, time.Second)
		allow := r.forbidChanges()
		r.stop(true)
		r.DropSessions()
		r.start()
		simtest.Pass(time.Minute)
		allow()
		r.after(condition{ShutDown: true, Cut: true}, withinProbes)
		r.expectBoth("after the gateway is gone", false)
		r.stop(true)
		r.start()
		r.after(condition{ShutDown: true}, withinProbes)
		r.expectBoth("after it is back", true)
	})
}

func TestAFlushedNeighbourIsNotDead(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		target := &probeTarget{since: time.Now()}
		time.Sleep(time.Second)
		answered := time.Now()
		for _, step := range []struct {
			after    time.Duration
			answered time.Time
			want     decision
		}{
			{0, answered.Add(-time.Minute), asIs},
			{0, answered, in},
			{deadAfter - 1, time.Time{}, in},
			{1, answered, out},
		} {
			time.Sleep(step.after)
			target.state = target.stateAfter(step.answered)
			if target.state != step.want {
				t.Fatalf("it is %d at %+v", target.state, step)
			}
		}
	})
}

func TestADeadRouteIsNeverInstalledAfterARestart(t *testing.T) {
	for _, away := range []time.Duration{0, 300 * time.Millisecond, 5 * time.Second, 2 * time.Minute} {
		run(t, fmt.Sprintf(routeAndRule, "probe"), func(r *rig) {
			r.stop(true)
			simtest.Pass(away)
			r.Set(0, condition{Cut: true, Disabled: true})
			r.Set(0, condition{Cut: true})
			allow := r.forbidChanges()
			r.start()
			simtest.Pass(time.Minute)
			allow()
			r.expectBoth(fmt.Sprint("after ", away), false)
		})
	}
}

const threeHops = `routes:
  - {prefix: 203.0.113.0/24, via: 10.0.0.2}
  - {prefix: 203.0.113.0/24, via: 10.0.1.2, interface: eth1, bfd: false}
  - {prefix: 203.0.113.0/24, via: 10.0.2.2, interface: eth2, bfd: false}`

func TestAHopThatCannotBeInstalledHoldsUpNoOther(t *testing.T) {
	run(t, threeHops, func(r *rig) {
		r.WatchHops(func(via netip.Addr, joins bool) {
			if via == simtest.Peer(2) {
				r.Errorf("the sound next hop was touched: it joins is %v", joins)
			}
		})
		r.Set(1, condition{NoAddress: true})
		r.after(condition{Cut: true}, time.Second)
		r.expect("after the watched hop has failed", "2", 0)
		r.after(condition{}, handshake)
		r.expect("after it is back", "02", 0)
		r.Set(1, condition{})
		simtest.Pass(2 * retryPause)
		r.expect("after the address is back", "012", 0)
		r.WatchHops(nil)
		for _, line := range []string{
			"next hop 10.0.1.2: network is unreachable",
			`"next hops joined their routes" count=1 first=203.0.113.0/24 via=10.0.0.2`,
		} {
			if !strings.Contains(r.log.String(), line) {
				r.Errorf("%q is missing from:\n%s", line, r.log.String())
			}
		}
	})
}

func TestAFailedHopGoesEvenIfNoOtherCanBeInstalled(t *testing.T) {
	run(t, threeHops, func(r *rig) {
		r.Set(1, condition{NoAddress: true})
		r.Set(2, condition{NoAddress: true})
		r.after(condition{Cut: true}, time.Second)
		r.expect("after the watched hop has failed", "", 0)
	})
}

func TestARouteThatIsDeletedIsPutBack(t *testing.T) {
	run(t, threeHops, func(r *rig) {
		r.DeleteRoutes(true)
		simtest.Pass(time.Second)
		r.expect("a second later", "012", 0)
	})
}

func TestRoutesAreReadAgainOnlyWhenTheirLinkWasFlushed(t *testing.T) {
	run(t, "routes: [{prefix: 203.0.113.0/24, via: 10.0.0.2}]", func(r *rig) {
		before := r.Dumps()
		for _, c := range []condition{{Disabled: true}, {}, {NoAddress: true}, {}} {
			r.Set(1, c)
			simtest.Pass(time.Second)
		}
		if dumps := r.Dumps() - before; dumps != 0 {
			r.Errorf("changes of another link have caused %d dumps", dumps)
		}
		r.Set(0, condition{NoAddress: true})
		r.after(condition{}, handshake)
		r.expect("after its own link has lost its address for a moment", "0", 0)
	})
}

func TestAReloadThatChangesAClaimTouchesNoRoute(t *testing.T) {
	run(t, threeHops, func(r *rig) {
		defer r.forbidChanges()()
		c, err := config.Parse("f.yaml", []byte(strings.Replace(threeHops, "10.0.0.2", "10.0.0.2, hold-down: 1h", 1)))
		labtest.Must(r, err)
		r.manager.Atomically(func() { r.tracker.Configure(c) })
		simtest.Pass(time.Minute)
		if r.Flaps(0) != 0 {
			r.Error("the session has flapped")
		}
	})
}

func TestOneSessionsLostLinkDoesNotEndTheProbesForAnother(t *testing.T) {
	const file = `sessions: [{name: other, peer: 10.0.1.2, interface: eth1}]
routes:
  - {prefix: 10.8.0.0/16, via: 10.0.0.2}
  - {prefix: 10.9.0.0/16, via: 10.0.0.2, session: other}`
	for range 10 { // the order in which routes are visited is random
		run(t, file, func(r *rig) {
			r.Set(1, condition{ShutDown: true})
			r.after(condition{ShutDown: true}, time.Second)
			r.Set(1, condition{ShutDown: true, NoCarrier: true})
			simtest.Pass(time.Second)
			r.expect("after the other session's link is lost", "0", 0)
			r.after(condition{ShutDown: true, Cut: true}, withinProbes)
			r.expect("after the gateway is gone", "", 0)
		})
	}
}
