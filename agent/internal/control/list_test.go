package control

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// expectReasons checks a part of why each next hop and rule is not installed, or "" if it is.
func (r *rig) expectReasons(want ...string) {
	r.Helper()
	stream, err := r.ListRoutes(r.Context(), &api.ListRoutesRequest{})
	labtest.Must(r, err)
	var got []*api.Tracking
	for batch, err := stream.Recv(); err == nil; batch, err = stream.Recv() {
		for _, route := range batch.GetRoutes() {
			got = append(got, route.GetTracking())
		}
		for _, rule := range batch.GetRules() {
			got = append(got, rule.GetTracking())
		}
	}
	matches := func(t *api.Tracking, want string) bool {
		return t.GetInstalled() == (want == "") && strings.Contains(t.GetReason(), want)
	}
	if !slices.EqualFunc(got, want, matches) {
		r.Errorf("got %v, want %q", got, want)
	}
}

func TestRoutesSayWhyTheyAreNotInstalled(t *testing.T) {
	const file = `routes:
  - {prefix: 203.0.113.0/24, via: 10.0.0.2, hold-down: 60s}
  - {prefix: 203.0.113.0/24, via: 10.0.1.2, on-admin-down: withdraw}
  - {prefix: 198.51.100.0/24, via: 10.0.2.2, bfd: false, interface: eth9}
  - {prefix: 198.51.100.0/24, via: 10.0.2.2, bfd: false, vrf: red}
rules: [{priority: 100, table: 7, peer: 10.0.0.2}]`
	const noLink = "no interface eth9"
	const noVRF = "no VRF red"
	runWith(t, file, func(r *rig) {
		r.expectReasons("", "", noLink, noVRF, "")
		r.world.Set(0, simtest.Condition{Cut: true})
		labtest.Must(r, r.setShutdown(gateway, true))
		simtest.Pass(3 * time.Second)
		r.expectReasons("session is down", "on-admin-down is withdraw", noLink, noVRF, "session is down")
		r.world.Set(0, simtest.Condition{})
		labtest.Must(r, r.setShutdown(gateway, false))
		simtest.Pass(5 * time.Second)
		r.expectReasons("hold-down", "", noLink, noVRF, "")
		labtest.Must(r, r.setShutdown("10.0.0.2", true))
		r.world.Set(0, simtest.Condition{Cut: true})
		simtest.Pass(20 * time.Second)
		r.expectReasons("not working before", "", noLink, noVRF, "does not answer ARP")
	})
}

func TestConfigSaysWhereEachSettingCameFrom(t *testing.T) {
	const file = `client-grace: 0s
defaults: {multiplier: 5, auth: {type: simple, key-id: 3, secret: sesame}}
profiles: [{name: fast, tx: 50ms}]
interfaces: [{name: eth0, rx: 70ms, auth: {type: keyed-md5, secret: sesame}}]
sessions: [{name: a, peer: 10.0.0.2, profile: fast, dscp: 46}]
routes: [{prefix: 203.0.113.0/24, via: 10.0.1.2, metric: 5}]
hooks: [{command: [/bin/sh, sesame]}]`
	runWith(t, file, func(r *rig) {
		labtest.Must(r, r.setShutdown("a", true))
		labtest.Must(r, r.setShutdown(gateway, true))
		stream, err := r.ListConfig(r.Context(), &api.ListConfigRequest{})
		labtest.Must(r, err)
		batch, err := stream.Recv()
		labtest.Must(r, err)
		var lines []string
		for _, e := range batch.GetEntries() {
			for _, s := range e.GetSettings() {
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s/%s %s=%s %s:%d %s", e.GetSection(), e.GetName(),
					s.GetKey(), s.GetValue(), s.GetSource(), s.GetLine(), s.GetInheritedFrom())))
			}
		}
		all := strings.Join(lines, "\n")
		for _, want := range []string{
			"agent/ client-grace=0s file:1",
			"agent/ orphan-timeout=60s built-in:0",
			"sessions/a dscp=46 file:5",
			"sessions/a tx=50ms file:3 profile fast",
			"sessions/a rx=70ms file:4 interface eth0",
			"sessions/a auth-secret= file:4 interface eth0",
			"sessions/a multiplier=5 file:2 defaults",
			"sessions/a role=active built-in:0",
			"sessions/a shutdown=true run-time:0",
			"shutdowns/10.0.1.2@eth1 shutdown=true run-time:0",
			"routes/203.0.113.0/24 metric=5 file:6",
			"routes/203.0.113.0/24 on-admin-down=probe built-in:0",
		} {
			if !slices.Contains(lines, want) {
				r.Errorf("%q is missing from:\n%s", want, all)
			}
		}
		for _, unwanted := range []string{"sesame", "736573616d65", "sessions/a auth-key-id"} {
			if strings.Contains(all, unwanted) {
				r.Errorf("%q is in:\n%s", unwanted, all)
			}
		}
	})
}
