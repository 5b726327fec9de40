package metrics

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A fakeAgent is a Source whose answers the test sets.
type fakeAgent struct {
	view             manager.View
	usage            []hal.Usage
	counters         map[wire.Discriminator]hal.Counters
	counterReads     int
	problem, refusal error
	routes           []track.RouteReport
	recent           health.Recent
}

func (a *fakeAgent) View() manager.View { return a.view }

func (a *fakeAgent) Usage() []hal.Usage { return a.usage }

func (a *fakeAgent) Counters(...*status.Status) map[wire.Discriminator]hal.Counters {
	a.counterReads++
	return a.counters
}

func (a *fakeAgent) Report(_ context.Context, send func([]track.RouteReport, []track.RuleReport) error) error {
	return send(a.routes, nil)
}

func (a *fakeAgent) addSession(iface string, state wire.State) *status.Status {
	s := &status.Status{
		ID:       wire.Discriminator(len(a.view.Sessions) + 1),
		Path:     hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: iface},
		Location: &hal.Location{},
		Demand:   &status.Demand{},
	}
	s.State = state
	a.view.Sessions = append(a.view.Sessions, s)
	return s
}

func (a *fakeAgent) get(t *testing.T, target string) (status int, body string) {
	a.view.Config = cmp.Or(a.view.Config, &config.Config{})
	parts := map[health.Kind]func() error{
		health.State:  func() error { return a.problem },
		health.Reload: func() error { return a.refusal },
	}
	checker := &health.Checker{Manager: a, Tracker: a, Recent: &a.recent, Parts: parts}
	server := NewServer(Source{Health: checker, Version: "1.2"})
	reply := httptest.NewRecorder()
	server.Handler.ServeHTTP(reply, httptest.NewRequestWithContext(t.Context(), http.MethodGet, target, nil))
	return reply.Code, reply.Body.String()
}

// expect scrapes, and compares the values of series. An empty value is an absent series.
func (a *fakeAgent) expect(t *testing.T, target string, want map[string]string) {
	t.Helper()
	status, body := a.get(t, target)
	if status != http.StatusOK {
		t.Fatalf("status %d: %s", status, body)
	}
	got := map[string]string{}
	for line := range strings.Lines(body) {
		series, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		got[series] = value
	}
	for series, value := range want {
		if got[series] != value {
			t.Errorf("%s is %q, want %q", series, got[series], value)
		}
	}
}

// on returns the labels of a session of addSession.
func on(iface string) string {
	return `{interface="` + iface + `",local="",member="",multihop="false",peer="192.0.2.2",vrf=""}`
}

func TestSessions(t *testing.T) {
	a := &fakeAgent{counters: map[wire.Discriminator]hal.Counters{1: {Sent: 7, Received: 5}}}
	a.view.Totals.Failures = 4
	a.view.Totals.Entered[wire.Up] = 6
	a.addSession("up", wire.Up).Failures = 2
	a.addSession("shut", wire.Down).Verdict = status.ShutDown
	a.addSession("stale", wire.Up).Location.Fault = hal.Stale
	a.expect(t, "/metrics", map[string]string{
		`bfd_build_info{version="1.2"}`:       "1",
		`bfd_failures_total`:                  "4",
		`bfd_transitions_total{state="up"}`:   "6",
		`bfd_transitions_total{state="init"}`: "0",
		`bfd_sessions{state="up"}`:            "1",
		`bfd_sessions{state="down"}`:          "1",
		`bfd_sessions{state="stale"}`:         "1",
		`bfd_sessions{state="init"}`:          "0",

		"bfd_session_state" + on("up"):                  "3",
		"bfd_session_state" + on("shut"):                "1",
		"bfd_session_state" + on("stale"):               "-1",
		"bfd_session_shut_down" + on("up"):              "0",
		"bfd_session_shut_down" + on("shut"):            "1",
		"bfd_session_failures_total" + on("up"):         "2",
		"bfd_session_sent_packets_total" + on("up"):     "7",
		"bfd_session_received_packets_total" + on("up"): "5",
		// A zero would look like a counter that was reset.
		"bfd_session_sent_packets_total" + on("stale"): "",
	})
}

func TestTheSummaryReadsNoCounters(t *testing.T) {
	a := &fakeAgent{}
	a.addSession("eth0", wire.Up)
	a.expect(t, "/metrics?sessions=false", map[string]string{
		`bfd_sessions{state="up"}`:       "1",
		"bfd_session_state" + on("eth0"): "",
	})
	if a.counterReads != 0 {
		t.Errorf("the counters were read %d times", a.counterReads)
	}
}

func TestSessionsWithTheSameLabelsDoNotSpoilTheScrape(t *testing.T) {
	a := &fakeAgent{}
	for _, iface := range []string{"eth0", "eth0", "eth\xfe", "eth\xff"} {
		a.addSession(iface, wire.Up)
	}
	a.expect(t, "/metrics", map[string]string{
		`bfd_sessions{state="up"}`:       "4",
		"bfd_session_state" + on("eth0"): "3",
		"bfd_session_state" + on("eth?"): "3",
	})
}

func TestBackends(t *testing.T) {
	a := &fakeAgent{usage: []hal.Usage{
		{
			Capabilities: hal.Capabilities{Name: "ebpf", Capacity: 100},
			Sessions:     3,
			Drops:        map[wire.Discard]uint64{wire.BadTTL: 9},
			Lateness:     []uint64{5, 2, 1},
			LatenessSum:  time.Second / 2,
		},
		{Capabilities: hal.Capabilities{Name: "pe1"}, Problem: "out of reach"},
	}}
	a.expect(t, "/metrics", map[string]string{
		`bfd_hal_healthy{hal="ebpf"}`:  "1",
		`bfd_hal_healthy{hal="pe1"}`:   "0",
		`bfd_hal_sessions{hal="ebpf"}`: "3",
		`bfd_hal_capacity{hal="ebpf"}`: "100",
		`bfd_hal_capacity{hal="pe1"}`:  "",

		`bfd_dropped_packets_total{hal="ebpf",reason="bad-ttl"}`:      "9",
		`bfd_timer_lateness_seconds_bucket{hal="ebpf",le="0.000125"}`: "5",
		`bfd_timer_lateness_seconds_bucket{hal="ebpf",le="0.00025"}`:  "7",
		`bfd_timer_lateness_seconds_bucket{hal="ebpf",le="0.0005"}`:   "",
		`bfd_timer_lateness_seconds_bucket{hal="ebpf",le="+Inf"}`:     "8",
		`bfd_timer_lateness_seconds_sum{hal="ebpf"}`:                  "0.5",
		`bfd_timer_lateness_seconds_count{hal="pe1"}`:                 "",
	})
}

func TestHealth(t *testing.T) {
	a := &fakeAgent{refusal: errors.New("bad")}
	if status, body := a.get(t, "/healthz"); status != http.StatusOK || body != "ok\n" {
		t.Errorf("a healthy agent gives %d and %q", status, body)
	}
	a.expect(t, "/metrics", map[string]string{"bfd_healthy": "1", "bfd_reload_failed": "1"})

	a = &fakeAgent{problem: errors.New("one\ntwo")}
	if status, body := a.get(t, "/healthz"); status != http.StatusServiceUnavailable || body != "one\ntwo\n" {
		t.Errorf("an agent with problems gives %d and %q", status, body)
	}
	a.expect(t, "/metrics", map[string]string{"bfd_healthy": "0", "bfd_reload_failed": "0",
		`bfd_problems{kind="state"}`: "2"})
}

func TestNamesTimersAndLoss(t *testing.T) {
	c, err := config.Parse("f", []byte("sessions: [{peer: 192.0.2.2, name: isp, description: fibre}]"))
	if err != nil {
		t.Fatal(err)
	}
	a := &fakeAgent{counters: map[wire.Discriminator]hal.Counters{
		1: {Loss: hal.Loss{Counted: true, Packets: 9, Lately: 3}, LongestSilence: time.Second / 4},
		2: {},
	}}
	a.view.Config = c
	named := a.addSession("named", wire.Down)
	named.Name = "isp"
	named.Since = time.UnixMilli(1500)
	a.addSession("plain", wire.Up).Name = "192.0.2.2@plain"
	info := `bfd_session_info{description="%s",interface="%s",local="",member="",multihop="false",name="%s",` +
		`peer="192.0.2.2",vrf=""}`
	a.expect(t, "/metrics", map[string]string{
		fmt.Sprintf(info, "fibre", "named", "isp"):                "1",
		fmt.Sprintf(info, "", "plain", "192.0.2.2@plain"):         "",
		"bfd_session_last_change_timestamp_seconds" + on("named"): "1.5",
		"bfd_session_longest_silence_seconds" + on("named"):       "0.25",
		"bfd_session_lost_packets_total" + on("named"):            "9",
		"bfd_session_lost_packets_total" + on("plain"):            "",
		`bfd_problems{kind="lossy"}`:                              "1",
	})
}

func TestRoutes(t *testing.T) {
	route := func(metric uint32, o track.Outcome) track.RouteReport {
		r := &config.Route{Prefix: netip.MustParsePrefix("0.0.0.0/0"), DHCP: true, Metric: metric}
		return track.RouteReport{Route: r, Table: 254, Interface: "wan0", Outcome: o}
	}
	a := &fakeAgent{routes: []track.RouteReport{
		route(1, track.Outcome{Installed: true}), route(2, track.Outcome{Installed: true, ShadowedBy: "theirs"}),
		route(3, track.Outcome{Refused: true}), route(4, track.Outcome{}), route(4, track.Outcome{}),
	}}
	series := `bfd_route_installed{interface="wan0",metric="%d",prefix="0.0.0.0/0",table="254",via="dhcp"}`
	a.expect(t, "/metrics", map[string]string{
		`bfd_routes{state="installed"}`: "1",
		`bfd_routes{state="shadowed"}`:  "1",
		`bfd_routes{state="refused"}`:   "1",
		`bfd_routes{state="withdrawn"}`: "2",
		`bfd_problems{kind="shadowed"}`: "1",
		`bfd_problems{kind="refused"}`:  "1",
		fmt.Sprintf(series, 2):          "1",
		fmt.Sprintf(series, 4):          "0",
	})
}

func TestEveryKindOfProblemHasARemedyAndAnAlert(t *testing.T) {
	rules, err := os.ReadFile("../../../cmd/bfd-agent/packaging/alerts.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range health.Kinds {
		pattern := `expr: .*bfd_problems\{kind=~?"[a-z|]*\b` + string(kind) + `\b`
		switch {
		case kind.Unhealthy():
			pattern = "expr: bfd_healthy == 0"
		case kind == health.Reload:
			pattern = "expr: bfd_reload_failed == 1"
		case kind == health.Deleted:
			pattern = "expr: .*bfd_session_deleted_after_failure"
		}
		if !regexp.MustCompile(pattern).Match(rules) || kind.Remedy() == "" {
			t.Errorf("%s lacks a remedy, or an alert like %s", kind, pattern)
		}
	}
}
