package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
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
			needsAFailure := strings.Contains(word, "deleted_after_failure") // as in the test with Prometheus
			if strings.HasPrefix(word, "bfd_") && !needsAFailure {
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

// Grafana itself is not run: its variables are filled in here.
func TestTheDashboardAndTheAlertsOnARealPrometheus(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedPrograms(t, "prometheus")
	const session = "sessions: [{peer: 192.0.2.2, name: isp}, {peer: 192.0.2.9}]\n" +
		"routes: [{prefix: default, via: 192.0.2.2}]\n"
	a := r.agent(timers+session, "--metrics-listen", "127.0.0.1:9340", "--frr-zebra", "unix:"+r.dir()+"/none")
	r.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.2.1, multihop: true}]\n") // the second is dropped
	rules, err := filepath.Abs("../bfd-agent/packaging/alerts.yaml")
	r.must(err)
	dir := r.dir()
	settings := fmt.Sprintf(`{global: {scrape_interval: 500ms, evaluation_interval: 500ms}, rule_files: [%q],
		scrape_configs: [{job_name: bfd-agent, static_configs: [{targets: ["127.0.0.1:9340"]}]}]}`, rules)
	prometheus := r.start(r.near, exec.Command("prometheus", "--config.file", r.write(dir+"/settings", settings),
		"--storage.tsdb.path", dir+"/data", "--web.listen-address", "127.0.0.1:9090"))
	r.awaitOutput(prometheus, "Server is ready")
	variables := strings.NewReplacer("$instance", ".*", "$__rate_interval", "5m", "$__range", "5m")
	awaitData := func(query string) {
		t.Helper()
		r.eventually("data for "+query, func() bool {
			escaped := url.QueryEscape(variables.Replace(query))
			status, body := r.get("http://127.0.0.1:9090/api/v1/query?query=" + escaped)
			if status != http.StatusOK {
				t.Fatalf("%s: %s", query, body)
			}
			return strings.Contains(body, `"value"`)
		})
	}
	a.steady(far4)
	awaitData("bfd_session_state == 3")
	r.must(r.cable.Cut())
	a.await(far4, down)
	r.must(r.cable.Mend())
	a.steady(far4)

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text, err := os.ReadFile("../bfd-agent/packaging/dashboard.json")
	r.must(err, json.Unmarshal(text, &dashboard))
	for _, panel := range dashboard.Panels {
		awaitData(panel.Targets[0].Expr)
	}

	r.must(r.cable.Cut())
	a.await(far4, down)
	a.reload(timers)
	awaitData(`ALERTS{alertname="BFDAgentUnhealthy"}`)
	awaitData(`ALERTS{alertname="BFDSessionDeletedAfterFailure", peer="192.0.2.2"}`)
	if _, body := r.get("http://127.0.0.1:9090/api/v1/rules"); strings.Contains(body, `"health":"err"`) {
		t.Errorf("a rule cannot be evaluated: %s", body)
	}
}
