package metrics

import (
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

func describeSession(name, help string, more ...string) *prometheus.Desc {
	labels := []string{"peer", "local", "interface", "member", "vrf", "multihop"}
	return describe("session_"+name, help, append(labels, more...)...)
}

var (
	sessionInfo = describeSession("info", "The name and the description of a session that was given either.",
		"name", "description")
	sessionState    = describeSession("state", "0 AdminDown, 1 Down, 2 Init, 3 Up; -1 while stale.")
	sessionShutDown = describeSession("shut_down", "1 if the session is shut down at either end, which is no failure.")
	sessionFailures = describeSession("failures_total", "The session's changes from Up to Down.")
	sessionChanged  = describeSession("last_change_timestamp_seconds", "When the session entered its state.")

	sessionInterval  = describeSession("tx_interval_seconds", "The negotiated transmit interval.")
	sessionDetection = describeSession("detection_time_seconds", "The detection time, while there is one.")

	sessionSent     = describeSession("sent_packets_total", "Packets that the session sent.")
	sessionReceived = describeSession("received_packets_total", "Valid packets that the session received.")
	sessionLost     = describeSession("lost_packets_total", "Packets of the peer's that did not arrive while Up.")
	sessionSilence  = describeSession("longest_silence_seconds",
		"The longest gap between packets while Up at this detection time.")

	sessionUnwatched = describeSession("deleted_after_failure_timestamp_seconds",
		"When a session failed that was deleted before it was Up again, for a day.")
)

// pathLabels holds the values of the labels that each series of a session has.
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

func timestamp(t time.Time) float64 { return float64(t.UnixMilli()) / 1000 }

func (s sink) sessions(report *health.Report) {
	seen := make(map[pathLabels]bool, len(report.Sessions))
	for _, session := range report.Sessions {
		// Two names that are not UTF-8 can give the same label, and a repeated series fails the whole scrape.
		key := labelsOf(session.Path)
		if seen[key] {
			continue
		}
		seen[key] = true
		s.session(session, report.Config.DescriptionOf(session.Name), key[:])
		if c, ok := report.Counters[session.ID]; ok {
			s.counters(c, key[:])
		}
	}
	for _, f := range report.Failures {
		if f.Unwatched() {
			key := labelsOf(f.Path)
			s.gauge(sessionUnwatched, timestamp(f.Last), key[:]...)
		}
	}
}

func (s sink) session(session *status.Status, description string, labels []string) {
	state := float64(session.State)
	if session.Stale() {
		state = -1
	}
	s.gauge(sessionState, state, labels...)
	s.flag(sessionShutDown, session.Verdict == status.ShutDown, labels...)
	s.counter(sessionFailures, session.Failures, labels...)
	s.gauge(sessionChanged, timestamp(session.Since), labels...)
	if name := session.GivenName(); name != "" || description != "" {
		s.gauge(sessionInfo, 1, slices.Concat(labels, []string{name, description})...)
	}
	if session.Opaque {
		return
	}
	s.gauge(sessionInterval, session.TxInterval().Seconds(), labels...)
	if detection := session.DetectionTime(); detection > 0 {
		s.gauge(sessionDetection, detection.Seconds(), labels...)
	}
}

func (s sink) counters(c hal.Counters, labels []string) {
	s.counter(sessionSent, c.Sent, labels...)
	s.counter(sessionReceived, c.Received, labels...)
	s.gauge(sessionSilence, c.LongestSilence.Seconds(), labels...)
	if c.Loss.Counted {
		s.counter(sessionLost, c.Loss.Packets, labels...)
	}
}
