// Package metrics serves Prometheus metrics and a health check over HTTP. It
// keeps no state: each request reads the manager.
package metrics

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A Manager is the part of manager.Manager that is read.
type Manager interface {
	View() manager.View
	Usage() []hal.Usage
	Counters(...*status.Status) map[wire.Discriminator]hal.Counters
}

// A Source is what the metrics are read from.
type Source struct {
	Manager Manager
	Version string
	// Problems lists what keeps the agent from doing its job.
	Problems func() []string
	// ReloadFailed reports whether the last reload was refused.
	ReloadFailed func() bool
	// Listeners count the connections that were past their limits.
	Listeners []*rpc.Listener
}

// NewServer returns a server of /metrics and /healthz.
func NewServer(source Source) *http.Server {
	handler := func(perSession bool) http.Handler {
		registry := prometheus.NewRegistry()
		registry.MustRegister(collector{source, perSession}, collectors.NewGoCollector(),
			collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 2})
	}
	full := handler(true)
	summary := handler(false)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("sessions") == "false" {
			summary.ServeHTTP(w, r)
		} else {
			full.ServeHTTP(w, r)
		}
	})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if problems := source.Problems(); len(problems) > 0 {
			http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		} else {
			_, _ = fmt.Fprintln(w, "ok")
		}
	})
	return &http.Server{
		Handler:        mux,
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   30 * time.Second,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 16 << 10,
	}
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("bfd_"+name, help, labels, nil)
}

var (
	sessionLabels = []string{"peer", "local", "interface", "member", "vrf", "multihop"}

	buildInfo    = describe("build_info", "The agent's version.", "version")
	healthy      = describe("healthy", "1 if /healthz reports no problem.")
	reloadFailed = describe("reload_failed", "1 if the last reload of the configuration was refused.")
	sessions     = describe("sessions", "Sessions in each state.", "state")
	transitions  = describe("transitions_total", "Changes into each state.", "state")
	failures     = describe("failures_total", "Changes from Up to Down, with AdminDown not counted.")
	pauses       = describe("host_paused_failures_total", "Failures that came of a pause of the session's own host.")

	halHealthy  = describe("hal_healthy", "1 if the backend or card is in reach and working.", "hal")
	halSessions = describe("hal_sessions", "Sessions on the backend.", "hal")
	halCapacity = describe("hal_capacity", "Sessions that the backend can hold.", "hal")
	drops       = describe("dropped_packets_total", "Received packets that were discarded.", "hal", "reason")
	lateness    = describe("timer_lateness_seconds", "How late the backend's timers woke.", "hal")

	sessionState    = describe("session_state", "0 AdminDown, 1 Down, 2 Init, 3 Up; -1 while stale.", sessionLabels...)
	sessionShutDown = describe("session_shut_down", "1 if the session is shut down at either end, which is no failure.",
		sessionLabels...)
	sessionFailures = describe("session_failures_total", "The session's changes from Up to Down.", sessionLabels...)
	sessionSent     = describe("session_sent_packets_total", "Packets that the session sent.", sessionLabels...)
	sessionReceived = describe("session_received_packets_total", "Valid packets that the session received.",
		sessionLabels...)
)

type collector struct {
	Source
	perSession bool
}

// Describe describes nothing, since which metrics exist depends on the HAL.
func (collector) Describe(chan<- *prometheus.Desc) {}

type sink chan<- prometheus.Metric

func (s sink) gauge(d *prometheus.Desc, v float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, v, labels...)
}

func (s sink) flag(d *prometheus.Desc, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	s.gauge(d, value, labels...)
}

func (s sink) counter(d *prometheus.Desc, v uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(v), labels...)
}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	out := sink(ch)
	view := c.Manager.View()
	out.gauge(buildInfo, 1, c.Version)
	out.flag(healthy, len(c.Problems()) == 0)
	out.flag(reloadFailed, c.ReloadFailed())
	out.listeners(c.Listeners)
	out.counter(failures, view.Totals.Failures)
	out.counter(pauses, view.Totals.PausedFailures)
	count := map[string]float64{"stale": 0}
	for state, entered := range view.Totals.Entered {
		count[wire.State(state).String()] = 0
		out.counter(transitions, entered, wire.State(state).String())
	}
	for _, s := range view.Sessions {
		if s.Stale() {
			count["stale"]++
		} else {
			count[s.State.String()]++
		}
	}
	for state, n := range count {
		out.gauge(sessions, n, state)
	}
	for _, usage := range c.Manager.Usage() {
		out.backend(usage)
	}
	if c.perSession {
		out.sessions(view.Sessions, c.Manager.Counters(view.Sessions...))
	}
}

func (s sink) backend(u hal.Usage) {
	s.flag(halHealthy, u.Problem == "", u.Name)
	s.gauge(halSessions, float64(u.Sessions), u.Name)
	if u.Capacity > 0 {
		s.gauge(halCapacity, float64(u.Capacity), u.Name)
	}
	for reason, n := range u.Drops {
		s.counter(drops, n, u.Name, reason.String())
	}
	if len(u.Lateness) == 0 {
		return
	}
	total := uint64(0)
	buckets := map[float64]uint64{}
	for i, n := range u.Lateness {
		total += n
		if i < len(u.Lateness)-1 {
			buckets[hal.LatenessBound(i).Seconds()] = total
		}
	}
	s <- prometheus.MustNewConstHistogram(lateness, total, u.LatenessSum.Seconds(), buckets, u.Name)
}

// pathLabels holds the values of sessionLabels.
type pathLabels [6]string

func labelsOf(p hal.Path) pathLabels {
	local := ""
	if p.Local.IsValid() {
		local = p.Local.String()
	}
	return pathLabels{
		p.Peer.String(), local, rpc.Text(p.Interface), rpc.Text(p.Member), rpc.Text(p.VRF), fmt.Sprint(p.Multihop),
	}
}

func (s sink) sessions(all []*status.Status, counters map[wire.Discriminator]hal.Counters) {
	seen := make(map[pathLabels]bool, len(all))
	for _, session := range all {
		// Two names that are not UTF-8 can give the same label, and a repeated series fails the whole scrape.
		key := labelsOf(session.Path)
		if seen[key] {
			continue
		}
		seen[key] = true
		labels := key[:]
		state := float64(session.State)
		if session.Stale() {
			state = -1
		}
		s.gauge(sessionState, state, labels...)
		s.flag(sessionShutDown, session.Verdict == status.ShutDown, labels...)
		s.counter(sessionFailures, session.Failures, labels...)
		if c, ok := counters[session.ID]; ok {
			s.counter(sessionSent, c.Sent, labels...)
			s.counter(sessionReceived, c.Received, labels...)
		}
	}
}
