// Package metrics serves Prometheus metrics and a health check over HTTP. It
// keeps no state: each request asks for a report.
package metrics

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const writeTimeout = 30 * time.Second

// A Source is what the metrics are read from.
type Source struct {
	Health  *health.Checker
	Version string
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
		var faults []string
		for _, p := range source.Health.Faults() {
			faults = append(faults, p.Text)
		}
		if len(faults) > 0 {
			http.Error(w, strings.Join(faults, "\n"), http.StatusServiceUnavailable)
		} else {
			_, _ = fmt.Fprintln(w, "ok")
		}
	})
	return &http.Server{
		Handler:        mux,
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 16 << 10,
	}
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("bfd_"+name, help, labels, nil)
}

var (
	buildInfo    = describe("build_info", "The agent's version.", "version")
	healthy      = describe("healthy", "1 if /healthz reports no problem.")
	reloadFailed = describe("reload_failed", "1 if the last reload of the configuration was refused.")
	problems     = describe("problems", "Problems of each kind that bfdctl status lists.", "kind")
	sessions     = describe("sessions", "Sessions in each state.", "state")
	transitions  = describe("transitions_total", "Changes into each state.", "state")
	failures     = describe("failures_total", "Changes from Up to Down, with AdminDown not counted.")
	pauses       = describe("host_paused_failures_total", "Failures that came of a pause of the session's own host.")

	halHealthy  = describe("hal_healthy", "1 if the backend or card is in reach and working.", "hal")
	halSessions = describe("hal_sessions", "Sessions on the backend.", "hal")
	halCapacity = describe("hal_capacity", "Sessions that the backend can hold.", "hal")
	drops       = describe("dropped_packets_total", "Received packets that were discarded.", "hal", "reason")
	halLoad     = describe("hal_load_ratio", "The share of what the backend's clock can do that is in use.", "hal")
	slowed      = describe("slowed_sessions", "Sessions that wait on slow timers for room on their backend's clock.")
	lateness    = describe("timer_lateness_seconds", "How late the backend's timers woke.", "hal")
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
	ctx, cancel := context.WithTimeout(context.Background(), writeTimeout)
	defer cancel()
	report, err := c.Health.Report(ctx, c.perSession)
	if err != nil {
		ch <- prometheus.NewInvalidMetric(healthy, err)
		return
	}
	out.gauge(buildInfo, 1, c.Version)
	out.flag(healthy, report.Healthy())
	out.flag(reloadFailed, report.Counts[health.Reload] > 0)
	for _, kind := range health.Kinds {
		if kind != health.Lossy || c.perSession {
			out.gauge(problems, float64(report.Counts[kind]), string(kind))
		}
	}
	out.listeners(c.Listeners)
	out.counter(failures, report.Totals.Failures)
	out.counter(pauses, report.Totals.PausedFailures)
	for state, entered := range report.Totals.Entered {
		out.counter(transitions, entered, wire.State(state).String())
	}
	for state, n := range report.States() {
		out.gauge(sessions, float64(n), state)
	}
	for _, usage := range report.Backends {
		out.backend(usage)
	}
	out.gauge(slowed, float64(report.Slowed))
	out.routeCounts(report)
	if c.perSession {
		out.sessions(report)
		out.routes(report.Routes)
	}
}

func (s sink) backend(u hal.Usage) {
	s.flag(halHealthy, u.Problem == "", u.Name)
	s.gauge(halSessions, float64(u.Sessions), u.Name)
	if u.Capacity > 0 {
		s.gauge(halCapacity, float64(u.Capacity), u.Name)
	}
	if u.Load.Measured {
		s.gauge(halLoad, u.Load.Share, u.Name)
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
