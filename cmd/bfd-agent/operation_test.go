package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// fails checks that the agent, with more flags, ends with an error.
func (a daemon) fails(message string, flags ...string) {
	a.r.Helper()
	p := a.r.start(a.Host, a.Command(flags...))
	a.r.awaitOutput(p, message)
	if p.Wait() == nil {
		a.r.Errorf("with %v it exited with 0", flags)
	}
}

func TestStartUpErrorsSayWhatToDo(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software",
		"sessions:\n  - {peer: 192.0.2.2, multiplir: 3}\n  - {peer: 192.0.2.3, tx: 50}\n")
	a.fails(`config.yaml:2: unknown key "multiplir"; did you mean "multiplier"?`)
	a.fails(`config.yaml:3: tx: "50" needs a unit`, "--check")
	r.must(a.Configure(toFar))
	a.fails("not one of auto", "--hal", "asic")
	a.fails("without authentication", "--gnmi-listen", near4+":9339")
	a.fails("is no socket", "--socket", a.Dir+"/config.yaml")
	a.refuses("show sessions", "no agent is running at")
	a.refuses("show session", "Usage: bfdctl show session PEER")

	labtest.NeedPrograms(t, "setpriv")
	powerless := func(flags ...string) *lab.Process {
		return r.start(r.near,
			exec.Command("setpriv", append([]string{"--bounding-set=-all"}, a.Command(flags...).Args...)...))
	}
	r.awaitOutput(powerless(), "run as root, or with CAP_NET_RAW")
	r.must(powerless("--check").Wait())

	var taken net.PacketConn
	r.must(r.near.Do(func() (err error) {
		taken, err = net.ListenPacket("udp4", ":3784")
		return err
	}))
	a.fails("UDP port 3784 is taken: stop the other BFD daemon")
	r.must(taken.Close())

	a.start()
	if info, err := os.Stat(a.Socket()); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	a.Host = r.far
	a.fails("give each agent its own socket", "--state-dir", r.dir())
}

func TestExplanations(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a := r.agent(timers + toFar)
		a.explains(far4, "Nothing has been received from the peer: check")
		peer := r.peer(timers + toNear)
		a.steady("")
		r.run(r.near, "ip neigh replace 192.0.2.2 lladdr 02:00:00:00:00:99 dev eth0")
		a.explains(far4, "The peer does not hear us")
		r.run(r.near, "ip neigh del 192.0.2.2 dev eth0")
		peer.reload(timers + "sessions: [{peer: 192.0.2.1, auth: {type: simple, secret: x}}]")
		a.await(far4, down)
		a.explains(far4, "wrong key")
		peer.reload(timers + toNear)
		a.steady("")
		r.contains(a.ctl("show", "session", far4), "is Up", "Longest silence:", "of the detection time",
			"Up -> Down: the peer says Down (detection-time-expired)")
		peer.ctl("shutdown", near4)
		a.explains(far4, "The peer shut the session down")
		r.contains(a.ctl("show", "session", far4), "is Down", "The peer shut the session down.")
	})
}

func TestShowAndWatch(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent(timers, "--log-format", "json")
	if out := a.ctl("show", "sessions", "--json"); out != "[]\n" {
		t.Errorf("no sessions are %q", out)
	}
	watch := r.start(r.near, a.Ctl("watch", "--json"))
	r.eventually("watch to attach", func() bool {
		a.ctl("add", "192.0.2.9")
		a.ctl("delete", "192.0.2.9")
		return watch.Output() != ""
	})
	r.peer(timers + toNear)
	a.ctl("add", far4, "--interface", "eth0", "--tx", "0.15 s")
	s := a.steady(far4)
	var shown []map[string]json.RawMessage
	r.must(json.Unmarshal([]byte(a.ctl("show", "sessions", "--json")), &shown))
	for key, want := range map[string]string{
		"peer":                 `"192.0.2.2"`,
		"local":                `"192.0.2.1"`,
		"interface":            `"eth0"`,
		"state":                `"up"`,
		"diagnostic":           `"none"`,
		"tx_interval_us":       "150000",
		"local_discriminator":  fmt.Sprint(s.GetLocalDiscriminator()),
		"remote_discriminator": fmt.Sprint(s.GetProtocol().GetRemoteDiscriminator()),
		"detection_time_us":    "600000",
		"failures":             "0",
		"hal":                  `"software"`,
		"clients":              `["static"]`,
	} {
		if got := strings.Join(strings.Fields(string(shown[0][key])), ""); got != want {
			t.Errorf("%s is %s, want %s", key, got, want)
		}
	}
	table := a.ctl("show", "sessions")
	r.contains(table, "LocalAddr", "* 192.0.2.1  192.0.2.2   eth0       Up     100     150     6")
	if strings.Contains(table, "\x1b") {
		t.Error("a pipe got colour")
	}
	r.must(r.cable.Cut())
	r.awaitOutput(watch, `"from":"up","to":"down","reason":"nothing received for the detection time of 600ms"`)
	r.awaitOutput(a.Process, `"msg":"session down","peer":"192.0.2.2"`)
	for line := range strings.Lines(a.Output() + watch.Output()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("this is not JSON: %s", line)
		}
	}
}

func TestTopInATerminal(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedPrograms(t, "tmux")
	a, _ := r.pair("")
	a.refuses("top", "needs a terminal")
	tmux := func(args ...string) string {
		out, _ := exec.Command("tmux",
			append([]string{"-S", a.Dir + "/tmux", "-f", "/dev/null"}, args...)...).CombinedOutput()
		return string(out)
	}
	defer tmux("kill-server")
	tmux("new-session", "-d", "-x", "80", "-y", "20",
		fmt.Sprintf("env -u NO_COLOR %v; echo left; NO_COLOR=1 %v; sleep 60", a.Ctl("top"), a.Ctl("show", "sessions")))
	awaitScreen := func(text string) {
		t.Helper()
		r.eventually(fmt.Sprintf("%q on the screen", text), func() bool {
			return strings.Contains(tmux("capture-pane", "-pe"), text)
		})
	}
	awaitScreen("\x1b[32mUp")
	awaitScreen("i Init, a AdminDown")
	r.must(r.cable.Cut())
	awaitScreen("\x1b[31mXX")
	tmux("send-keys", "q")
	awaitScreen("left")
	awaitScreen("eth0       Down ")
	awaitScreen("Not shown for lack of room: Mult, HAL.")
}

func TestEnableAndDeleteBesideTheFile(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent(toFar)
	a.ctl("shutdown", far4)
	a.ctl("add", "192.0.2.4")
	a.reload("interfaces: [{name: eth0, shutdown: true}]\n" +
		"sessions: [{peer: 192.0.2.2, interface: eth0, shutdown: true}, {peer: 192.0.2.3}, " +
		"{peer: 192.0.2.4, interface: eth0}]")
	a.await("", adminDown)
	for _, peer := range []string{far4, "192.0.2.3"} {
		a.ctl("enable", peer)
		a.await(peer, down)
	}
	a.ctl("delete", "192.0.2.4") // the one that was added, which now clashes with the file
	a.reload("")
	if all := a.sessions(""); len(all) > 0 {
		t.Errorf("the sessions are %v", all)
	}
}

func TestChangesSurviveSIGKILL(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent(toFar)
	a.refuses("delete "+far4, "config.yaml")
	a.refuses("add "+far4, "repeats the path")
	a.refuses("add 192.0.2.7 --tx 50", "needs a unit")
	a.ctl("shutdown", far4)
	c, err := client.New(a.Socket())
	r.must(err)
	defer c.Close()
	var acknowledged []string
	for round := range 4 {
		for i := 0; ; i++ {
			if i == 5 {
				time.AfterFunc(time.Duration(round)*700*time.Microsecond, a.Kill)
			}
			peer := fmt.Sprintf("10.%d.%d.%d", round, i>>8, i&255)
			_, err := c.AddSession(t.Context(), &api.AddSessionRequest{Settings: map[string]string{"peer": peer}})
			if err == nil {
				acknowledged = append(acknowledged, peer)
				continue
			}
			if i >= 5 {
				break
			}
			i-- // the client has yet to find the new agent
			time.Sleep(20 * time.Millisecond)
		}
		<-a.Exited()
		a.start()
	}
	a.ctl("reload")
	a.await(far4, adminDown)
	for _, peer := range acknowledged {
		if a.session(peer) == nil {
			t.Errorf("the session with %s is lost", peer)
		}
	}
}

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
		rules, err := os.ReadFile("packaging/alerts.yaml")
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
	r.run(r.near, "promtool check rules packaging/alerts.yaml", "promtool test rules packaging/alerts_test.yaml")
}

func TestImportedConfigurationIsValid(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", "")
	cmd := a.Ctl("import", "os9", "../../agent/internal/os9/testdata/running-config.txt", "--rename", "Te 0/1=eth0")
	notes := &strings.Builder{}
	cmd.Stderr = notes
	cmd.Env = a.Env
	yaml, err := cmd.Output()
	r.must(err, a.Configure(string(yaml)))
	r.contains(notes.String(), "running-config.txt:32: bfd all-neighbors")
	r.peer(timers + toNear)
	a.start().steady(far4)
	r.awaitRoute("203.0.113.0/24", far4)
}

func TestOnlyFastSessionsRunInRealTime(t *testing.T) {
	r := newRig(t, "software")
	labtest.NeedRoot(t)
	a := r.agent(timers + toFar)
	r.peer("defaults: {rx: 1ms, multiplier: 50}\n" + toNear)
	for _, tx := range []string{"100ms", "50ms", "100ms"} {
		a.reload("defaults: {multiplier: 50, tx: " + tx + "}\n" + toFar)
		a.steady("")
		r.eventually("the scheduling class for "+tx, func() bool {
			classes := r.run(r.near, fmt.Sprint("ps -L -o cls= -p ", a.PID()))
			return strings.Contains(classes, "FF") == (tx == "50ms" && runtime.NumCPU() > 1)
		})
	}
}

func TestSystemdIsNotified(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", toFar)
	conn, err := net.ListenPacket("unixgram", a.Dir+"/notify")
	r.must(err)
	defer conn.Close()
	r.must(conn.SetDeadline(time.Now().Add(labtest.Patience)))
	await := func(state string) {
		t.Helper()
		buf := make([]byte, 256)
		for {
			n, _, err := conn.ReadFrom(buf)
			r.must(err)
			if string(buf[:n]) == state {
				return
			}
		}
	}
	a.Env = append(a.Env, "NOTIFY_SOCKET="+a.Dir+"/notify", "WATCHDOG_USEC=600000")
	a.start()
	await("READY=1")
	await("WATCHDOG=1")
	r.must(a.Signal(syscall.SIGHUP))
	await("RELOADING=1")
	await("READY=1")
	r.must(a.Signal(syscall.SIGINT))
	await("STOPPING=1")
	r.must(a.Wait())
}

func TestAStuckLogReaderHoldsNothingUp(t *testing.T) {
	r := newRig(t, "software")
	config := timers + "sessions:\n  - {peer: 192.0.2.2}\n"
	for i := range 2000 { // each logs that it cannot run, which fills the pipe
		config += fmt.Sprintf("  - {peer: 10.0.%d.%d, interface: absent}\n", i>>8, i&255)
	}
	a := r.prepare(r.near, "software", config)
	unread, stderr, err := os.Pipe()
	r.must(err)
	defer unread.Close()
	defer stderr.Close()
	cmd := a.Command()
	cmd.Stderr = stderr
	a.Process = r.start(r.near, cmd)
	r.peer(timers + toNear).steady("")
	a.stop(syscall.SIGTERM)
}
