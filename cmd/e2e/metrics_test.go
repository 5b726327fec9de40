package e2e

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// get fetches a URL from inside the near host.
func (r *rig) get(url string) (status int, body string) {
	r.Helper()
	c := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: r.dial}}
	response, err := c.Get(url)
	r.must(err)
	data, err := io.ReadAll(response.Body)
	r.must(errors.Join(err, response.Body.Close()))
	return response.StatusCode, string(data)
}

func (r *rig) dial(_ context.Context, network, address string) (conn net.Conn, err error) {
	err = r.near.Do(func() error {
		conn, err = net.Dial(network, address)
		return err
	})
	return conn, err
}

func TestMetricsAndHealth(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedPrograms(r, "promtool")
		a, _ := r.pair("", "--metrics-listen", "127.0.0.1:9340")
		_, text := r.get("http://127.0.0.1:9340/metrics")
		r.contains(text, `bfd_sessions{state="up"} 1`, `bfd_sessions{state="admin-down"} 0`,
			`bfd_transitions_total{state="up"} 1`, "bfd_session_sent_packets_total{",
			`bfd_hal_sessions{hal="`+r.hal+`"} 1`, `bfd_dropped_packets_total{hal="`+r.hal+`",reason="bad-ttl"} 0`,
			`bfd_timer_lateness_seconds_bucket{hal="`+r.hal,
			`bfd_refused_connections_total{limit="128",listener="gnmi"} 0`)
		lint := exec.Command("promtool", "check", "metrics")
		lint.Stdin = strings.NewReader(text)
		r.must(r.start(r.near, lint).Wait())
		rules, err := os.ReadFile("../bfd-agent/packaging/alerts.yaml")
		r.must(err)
		for word := range strings.FieldsFuncSeq(string(rules), func(c rune) bool {
			return c != '_' && (c < 'a' || c > 'z')
		}) {
			if strings.HasPrefix(word, "bfd_") {
				r.contains(text, word)
			}
		}
		if status, body := r.get("http://127.0.0.1:9340/healthz"); status != http.StatusOK {
			r.Errorf("a healthy agent answers %d %s", status, body)
		}
		a.stop(syscall.SIGUSR2)
		r.write(a.Dir+"/state/runtime.json", "{")
		a.start()
		status, body := r.get("http://127.0.0.1:9340/healthz")
		if status != http.StatusServiceUnavailable || !strings.Contains(body, "runtime.json") {
			r.Errorf("with a damaged state file it answers %d %s", status, body)
		}
	})
}

func TestAlertRules(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedPrograms(t, "promtool")
	r.run(r.near, "promtool check rules ../bfd-agent/packaging/alerts.yaml",
		"promtool test rules ../bfd-agent/packaging/alerts_test.yaml")
}
