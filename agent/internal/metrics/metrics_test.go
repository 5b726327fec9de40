package metrics

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A fakeAgent is a Source whose answers the test sets.
type fakeAgent struct {
	view         manager.View
	usage        []hal.Usage
	counters     map[wire.Discriminator]hal.Counters
	counterReads int
	problems     []string
	reloadFailed bool
}

func (a *fakeAgent) View() manager.View { return a.view }

func (a *fakeAgent) Usage() []hal.Usage { return a.usage }

func (a *fakeAgent) Counters(...*status.Status) map[wire.Discriminator]hal.Counters {
	a.counterReads++
	return a.counters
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
	server := NewServer(Source{
		Manager:      a,
		Version:      "1.2",
		Problems:     func() []string { return a.problems },
		ReloadFailed: func() bool { return a.reloadFailed },
	})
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
	a := &fakeAgent{reloadFailed: true}
	if status, body := a.get(t, "/healthz"); status != http.StatusOK || body != "ok\n" {
		t.Errorf("a healthy agent gives %d and %q", status, body)
	}
	a.expect(t, "/metrics", map[string]string{"bfd_healthy": "1", "bfd_reload_failed": "1"})

	a = &fakeAgent{problems: []string{"one", "two"}}
	if status, body := a.get(t, "/healthz"); status != http.StatusServiceUnavailable || body != "one\ntwo\n" {
		t.Errorf("an agent with problems gives %d and %q", status, body)
	}
	a.expect(t, "/metrics", map[string]string{"bfd_healthy": "0", "bfd_reload_failed": "0"})
}
