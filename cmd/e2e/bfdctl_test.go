package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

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
