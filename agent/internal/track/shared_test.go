package track

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests are of a routing table that other programs use too.

// theirs returns another program's route by a router on eth2.
func theirs(prefix string, metric uint32) platform.Route {
	key := platform.RouteKey{Prefix: netip.MustParsePrefix(prefix), Table: unix.RT_TABLE_MAIN, Metric: metric}
	router := simtest.Peer(2).Next()
	if key.Prefix.Addr().Is6() {
		router = simtest.Peer6(2).Next()
	}
	return platform.Route{RouteKey: key, Hops: []platform.NextHop{{Via: router, Link: 3}}}
}

// bothFamilies has a route of each family, by the gateways 0 and 1.
const bothFamilies = `
sessions: [{name: a, peer: 10.0.0.2}, {name: b, peer: 10.0.1.2}]
routes:
  - {prefix: default, via: 10.0.0.2}
  - {prefix: default, via: 10.0.1.2}
  - {prefix: default, via: "fd00::2", session: a}
  - {prefix: default, via: "fd00:1::2", session: b}`

func (r *rig) reload(file string) {
	r.file = file
	c, err := config.Parse("f.yaml", []byte(file))
	labtest.Must(r, err)
	r.manager.Atomically(func() { r.tracker.Configure(c) })
	simtest.Pass(time.Second)
}

func (r *rig) restart(file string, between func()) {
	r.stop(true)
	between()
	r.file = file
	r.start()
	simtest.Pass(handshake)
}

func (r *rig) reports() (all []RouteReport) {
	labtest.Must(r, r.tracker.Report(r.Context(), func(routes []RouteReport, _ []RuleReport) error {
		all = append(all, routes...)
		return nil
	}))
	return all
}

// expectIdle checks that the routes are neither read nor changed any more.
func (r *rig) expectIdle() {
	r.Helper()
	simtest.Pass(handshake)
	dumps := r.Dumps()
	allow := r.forbidChanges()
	simtest.Pass(time.Minute)
	allow()
	if r.Dumps() != dumps {
		r.Errorf("the routes were read %d times more", r.Dumps()-dumps)
	}
}

func TestAnotherProgramsRouteWithOurKeyIsNeverTouched(t *testing.T) {
	others := []platform.Route{theirs("0.0.0.0/0", 0), theirs("::/0", 1024)}
	for _, first := range []bool{true, false} {
		run(t, bothFamilies, func(r *rig) {
			if first {
				r.DeleteRoutes(true)
			}
			for _, route := range others {
				r.AddRoute(route, first)
			}
			simtest.Pass(time.Second)
			r.expect("beside theirs", "0101", 0)
			r.after(condition{Cut: true}, time.Second)
			r.expect("after one failure", "11", 0)
			r.restart(bothFamilies, func() { r.Set(1, condition{Cut: true}) })
			r.expect("after both", "", 0)
			r.after(condition{}, handshake)
			r.expect("after one is back", "00", 0)
			r.expectIdle()
			r.restart("routes: []", func() {})
			r.expect("after they have left the file", "", 0)
			if got := r.Routes(false); !reflect.DeepEqual(got, others) {
				t.Errorf("their routes are %v", got)
			}
		})
	}
}

func TestAShadowedRouteSaysSo(t *testing.T) {
	const file = `routes:
  - {prefix: default, via: 10.0.0.2, metric: 10}
  - {prefix: default, via: 10.0.1.2, metric: 20}`
	for metric, want := range map[uint32]int{0: 2, 10: 2, 15: 1, 20: 1, 21: 0} {
		run(t, file, func(r *rig) {
			r.AddRoute(theirs("0.0.0.0/0", metric), true)
			simtest.Pass(100 * time.Millisecond)
			text := fmt.Sprint("shadowed by default via 10.0.2.3 dev eth2 metric ", metric)
			isShadowed := func(report RouteReport) bool {
				return report.Installed && strings.HasPrefix(report.Reason, text) &&
					strings.Contains(report.Reason, "above 20")
			}
			reports := r.reports()
			if isShadowed(reports[0]) != (want == 2) || isShadowed(reports[1]) != (want > 0) {
				t.Errorf("beside metric %d the reports are %+v", metric, reports)
			}
			r.expectIdle()
			if strings.Count(r.log.String(), text) != min(want, 1) {
				t.Errorf("beside metric %d the log is:\n%s", metric, &r.log)
			}
			r.Set(2, condition{Disabled: true}) // which takes theirs away without a word
			simtest.Pass(time.Second)
			if reports := r.reports(); reports[1].Reason != "" {
				t.Errorf("without theirs the reports are %+v", reports)
			}
		})
	}
}

func TestNoRemovalDependsOnAListing(t *testing.T) {
	run(t, bothFamilies, func(r *rig) {
		r.Omit(func(platform.Route) bool { return true })
		r.restart(bothFamilies, func() { r.Set(1, condition{Cut: true}) })
		r.expect("after a cut during a restart", "00", 0)
		r.Omit(nil)
	})
}

func TestDeletingAnUnlistedRouteSparesTheBackup(t *testing.T) {
	const file = `routes:
  - {prefix: default, via: 10.0.0.2}
  - {prefix: default, via: 10.0.0.2, metric: 9, bfd: false}`
	run(t, file, func(r *rig) {
		r.after(condition{Cut: true}, time.Second)
		defer r.forbidChanges()()
		r.restart(file, func() {})
		r.expect("after a restart", "0", 0)
	})
}

func TestARestartThatMovesARouteLeavesNoGap(t *testing.T) {
	const file = `sessions: [{name: a, peer: 10.0.0.2}, {name: b, peer: 10.0.1.2}]
routes:
  - {prefix: default, via: 10.0.0.2, %[1]s}
  - {prefix: default, via: 10.0.1.2, %[2]s}
  - {prefix: default, via: "fd00::2", session: a, %[1]s}`
	for _, edit := range [][2]string{
		{"metric: 0", "metric: 30"}, {"metric: 20", "metric: 10"}, {"table: 7", "metric: 10"},
	} {
		for _, adopted := range []bool{true, false} {
			run(t, fmt.Sprintf(file, "metric: 10", "metric: 20"), func(r *rig) {
				defer r.forbidChanges()()
				r.restart(fmt.Sprintf(file, edit[0], edit[1]), func() {
					if !adopted {
						r.DropSessions()
					}
				})
				r.expect(fmt.Sprint("after ", edit), "010", 0)
				for _, report := range r.reports() {
					if !report.Installed {
						t.Errorf("after %v a report is %+v", edit, report)
					}
				}
			})
		}
	}
}

func TestARouteThatWaitsForItsSuccessorGoesIfThatFails(t *testing.T) {
	run(t, "routes: [{prefix: default, via: 10.0.0.2, metric: 10}]", func(r *rig) {
		r.restart("routes: [{prefix: default, via: 10.0.0.2, metric: 20}]", func() { r.Set(0, condition{Cut: true}) })
		r.expect("after a cut during the restart", "", 0)
	})
}

func TestAChangeThatACrashInterruptsIsFinished(t *testing.T) {
	for calls := 1; calls <= 6; calls++ {
		run(t, bothFamilies, func(r *rig) {
			r.hold.CrashAt(calls)
			r.Set(1, condition{Cut: true})
			simtest.Pass(time.Second)
			r.restart(bothFamilies, func() { r.Set(1, condition{}) })
			r.expect(fmt.Sprint("after a crash at call ", calls), "0101", 0)
			r.expectIdle()
		})
	}
}

func TestAFailureDoesNotWaitForAListing(t *testing.T) {
	run(t, bothFamilies, func(r *rig) {
		r.ListTime = 3 * time.Second
		r.AddRoute(theirs("0.0.0.0/0", 99), false)
		r.after(condition{Cut: true}, time.Second)
		r.expect("during the listing", "11", 0)
		simtest.Pass(time.Minute)
		r.expect("after it", "11", 0)
		r.expectIdle()
	})
}

func TestWeightsAndSources(t *testing.T) {
	weighted := strings.NewReplacer("via: 10.0.1.2", "via: 10.0.1.2, weight: 3, src: 10.0.1.11", "session: b",
		"session: b, weight: 5").Replace(bothFamilies)
	run(t, bothFamilies, func(r *rig) {
		r.reload(weighted)
		const want = "[{10.0.0.2 1 false 0 10.0.1.11} {10.0.1.2 2 false 3 invalid IP}]" +
			"[{fd00::2 1 false 0 invalid IP}][{fd00:1::2 2 false 5 invalid IP}]"
		got := ""
		for _, route := range r.Routes(true) {
			got += fmt.Sprint(route.Hops)
		}
		if got != want {
			t.Errorf("the next hops are %s", got)
		}
		allow := r.forbidChanges()
		r.restart(weighted, func() {})
		allow()
		r.reload(strings.Replace(weighted, "10.0.1.11", "10.9.9.9", 1))
		r.expect("with a src that the host lacks", "001", 0)
		if reason := r.reports()[1].Reason; !strings.Contains(reason, "src 10.9.9.9 is not an address") {
			t.Errorf("the reason is %q", reason)
		}
		r.expectIdle()
	})
}

func TestOnStopKeep(t *testing.T) {
	const file = `routes:
  - {prefix: default, via: 10.0.0.2, on-stop: keep}
  - {prefix: default, via: 10.0.1.2}
  - {prefix: default, via: 10.0.2.2, on-stop: keep}
rules:
  - {priority: 1, table: 7, peer: 10.0.0.2, on-stop: keep}
  - {priority: 2, table: 7, peer: 10.0.0.2}`
	run(t, file, func(r *rig) {
		r.Set(2, condition{Cut: true})
		simtest.Pass(time.Second)
		r.stop(false)
		r.expect("after a stop", "0", 1)
		r.file = "routes: []"
		r.start()
		simtest.Pass(time.Second)
	})
}

func TestARouteByAnInterfaceAlone(t *testing.T) {
	const file = `sessions: [{peer: 10.0.0.2, interface: eth0}]
routes: [{prefix: 203.0.113.0/24, interface: eth0}, {prefix: "2001:db8::/32", interface: eth0}]`
	run(t, file, func(r *rig) {
		for _, step := range []struct {
			condition
			routes int
		}{{condition{}, 2}, {condition{ShutDown: true}, 2}, {condition{}, 2}, {condition{Cut: true}, 0}} {
			r.after(step.condition, withinProbes)
			got := r.Routes(true)
			if len(got) != step.routes || len(got) > 0 && got[0].Hops[0] != (platform.NextHop{Link: 1}) {
				t.Errorf("at %+v the routes are %v", step, got)
			}
		}
	})
}

func TestARouteThatLeavesTheFileGoesThoughNoListingHasIt(t *testing.T) {
	run(t, bothFamilies, func(r *rig) {
		r.Omit(func(route platform.Route) bool { return route.Prefix.Addr().Is6() })
		r.reload("routes: []")
		r.expect("after the reload", "", 0)
	})
}

func TestWhatTheFirstListingMissesTheNextFinds(t *testing.T) {
	run(t, bothFamilies, func(r *rig) {
		missed := false
		r.Omit(func(platform.Route) bool {
			first := !missed
			missed = true
			return first
		})
		r.restart("routes: []", func() {})
		r.expect("after a restart without them", "", 0)
	})
}

func TestAReloadThatIsTakenBackDuringAListing(t *testing.T) {
	run(t, bothFamilies, func(r *rig) {
		r.ListTime = 3 * time.Second
		r.reload("routes: [{prefix: 10.9.0.0/16, via: 10.0.0.2}, {prefix: 10.9.0.0/16, via: 10.0.1.2}]")
		r.reload(bothFamilies)
		simtest.Pass(time.Minute)
		r.after(condition{Cut: true}, time.Second)
		r.expect("after a failure", "11", 0)
	})
}

func TestAnIPv6NextHopThatAnotherProgramHasToo(t *testing.T) {
	file := strings.Replace(bothFamilies, "session: a", "session: a, weight: 3", 1)
	for _, first := range []bool{true, false} {
		run(t, "routes: []", func(r *rig) {
			same := theirs("::/0", 1024)
			if !first {
				r.AddRoute(same, false)
			}
			same.Hops = []platform.NextHop{{Via: simtest.Peer6(0), Link: 1}}
			r.AddRoute(same, false)
			r.reload(file)
			r.expectIdle()
			r.after(condition{Cut: true}, time.Second)
			r.after(condition{}, handshake)
			r.expectIdle()
			if report := r.reports()[2]; report.Installed || !strings.HasPrefix(report.Reason, "shadowed by") {
				t.Errorf("the report is %+v", report)
			}
		})
	}
}
