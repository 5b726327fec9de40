package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	binVariable = "BFD_TEST_BIN" // a directory with the programs, if they are built already

	// The detection time leaves room for the race detector on a busy machine.
	timers    = "defaults: {tx: 100ms, rx: 100ms, multiplier: 6}\n"
	detection = 600 * time.Millisecond

	near4  = "192.0.2.1"
	far4   = "192.0.2.2"
	near6  = "2001:db8::1"
	far6   = "2001:db8::2"
	toFar  = "sessions: [{peer: 192.0.2.2, interface: eth0}]\n"
	toNear = "sessions: [{peer: 192.0.2.1, interface: eth0}]\n"

	up        = api.State_STATE_UP
	down      = api.State_STATE_DOWN
	adminDown = api.State_STATE_ADMIN_DOWN
)

func TestMain(m *testing.M) {
	if os.Getenv(binVariable) == "" {
		bin, err := build()
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		_ = os.Setenv(binVariable, bin)
	}
	_ = lab.Isolate() // without it, each test skips
	m.Run()
}

// build builds the programs, with the race detector if the tests have it.
func build() (string, error) {
	bin, _ := filepath.Abs("../../bin/test")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", bin+"/")
	info, _ := debug.ReadBuildInfo()
	if slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		cmd.Args = append(cmd.Args, "-race")
	}
	cmd.Args = append(cmd.Args, "../bfd-agent", "../bfdctl", "../bfd-lab", "../../agent/client/example")
	cmd.Stderr = os.Stderr
	return bin, cmd.Run()
}

// A rig is two hosts, joined by a cable between their eth0.
type rig struct {
	*testing.T
	hal       string
	near, far *lab.Host
	cable     *lab.Cable
	env       []string // of its agents
	// extender, unless nil, has the near ends of the cables, for which the near host has devices.
	extender *speaker.Extender
}

func newRig(t *testing.T, hal string) *rig {
	t.Helper()
	t.Parallel()
	return newSerialRig(t, hal)
}

func newSerialRig(t *testing.T, hal string) *rig {
	t.Helper()
	if hal == "ebpf" || hal == "auto" {
		labtest.NeedRoot(t)
	}
	r := &rig{T: t, hal: hal, near: labtest.Host(t), far: labtest.Host(t)}
	r.firstLink()
	return r
}

func (r *rig) firstLink() {
	r.Helper()
	r.cable = r.link("eth0", 0)
	r.addNear("eth0", near6+"/64", "fe80::1/64")
	r.must(r.far.AddAddresses("eth0", far6+"/64", "fe80::2/64"))
}

func (r *rig) addNear(name string, addresses ...string) {
	r.Helper()
	r.must(r.near.AddAddresses(name, addresses...))
	if r.extender != nil {
		r.must(r.extender.Host.AddAddresses(name, addresses...))
	}
}

// link adds a cable with the addresses 192.0.(2+n).1 and .2.
func (r *rig) link(name string, n int) *lab.Cable {
	r.Helper()
	var cable *lab.Cable
	if r.extender == nil {
		cable = labtest.Cable(r, r.near, r.far, name)
	} else {
		cable = labtest.Cable(r, r.extender.Host, r.far, name)
		r.must(r.extender.AddDevice(name, r.near, name))
	}
	r.addNear(name, fmt.Sprintf("192.0.%d.1/24", 2+n))
	r.must(r.far.AddAddresses(name, fmt.Sprintf("192.0.%d.2/24", 2+n)))
	return cable
}

// loopbacks gives the hosts addresses that only routes reach.
func (r *rig) loopbacks() {
	r.Helper()
	r.must(r.near.AddAddresses("lo", "198.51.100.1/32", "2001:db8:1::1/128"),
		r.far.AddAddresses("lo", "198.51.100.2/32", "2001:db8:1::2/128"))
	r.run(r.near, "ip route add 198.51.100.2 via "+far4, "ip route add 2001:db8:1::2 via "+far6)
	r.run(r.far, "ip route add 198.51.100.1 via "+near4, "ip route add 2001:db8:1::1 via "+near6)
}

func onBothHALs(t *testing.T, test func(*rig)) {
	t.Parallel()
	for _, hal := range []string{"software", "ebpf"} {
		t.Run(hal, func(t *testing.T) { test(newRig(t, hal)) })
	}
}

func (r *rig) must(errs ...error) {
	r.Helper()
	labtest.Must(r, errors.Join(errs...))
}

func (r *rig) run(host *lab.Host, lines ...string) string {
	r.Helper()
	return labtest.Run(r, host, lines...)
}

func (r *rig) eventually(what string, done func() bool) {
	r.Helper()
	labtest.Eventually(r, what, done)
}

func (r *rig) contains(text string, parts ...string) {
	r.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			r.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// dir makes a directory whose name is short enough for sockets.
func (r *rig) dir() string {
	r.Helper()
	dir, err := os.MkdirTemp("", "bfd")
	r.must(err)
	r.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (r *rig) write(name, content string) string {
	r.Helper()
	r.must(os.WriteFile(name, []byte(content), 0o700))
	return name
}

// watchOver ends a process with the test, and shows its output if that fails.
func (r *rig) watchOver(name string, p *lab.Process) *lab.Process {
	r.Cleanup(func() {
		p.Kill()
		if out := p.Output(); strings.Contains(out, "DATA RACE") || strings.Contains(out, "\ngoroutine ") {
			r.Errorf("%s crashed or raced:\n%s", name, out)
		} else if r.Failed() {
			r.Logf("%s said:\n%s", name, out[max(0, len(out)-4000):])
		}
	})
	return p
}

func (r *rig) start(host *lab.Host, cmd *exec.Cmd) *lab.Process {
	r.Helper()
	p, err := host.Start(cmd)
	r.must(err)
	return r.watchOver(filepath.Base(cmd.Path), p)
}

// awaitOutput waits for each of texts. A line of the log comes some time after what it tells of.
func (r *rig) awaitOutput(p *lab.Process, texts ...string) {
	r.Helper()
	for _, text := range texts {
		r.eventually(fmt.Sprintf("the output %q", text), func() bool { return strings.Contains(p.Output(), text) })
	}
}

type daemon struct {
	*speaker.Agent
	r *rig
}

// prepare returns an agent that has not started.
func (r *rig) prepare(host *lab.Host, hal, config string, flags ...string) daemon {
	r.Helper()
	a := daemon{&speaker.Agent{
		Host:  host,
		Bin:   os.Getenv(binVariable),
		Dir:   r.dir(),
		Flags: append([]string{"--hal", hal}, flags...),
		Env:   append([]string{"GORACE=atexit_sleep_ms=0"}, r.env...),
	}, r}
	r.must(a.Configure(config))
	return a
}

// agent starts the agent under test.
func (r *rig) agent(config string, flags ...string) daemon {
	r.Helper()
	return r.prepare(r.near, r.hal, config, flags...).start()
}

// peer starts another agent at the far end.
func (r *rig) peer(config string) daemon {
	r.Helper()
	return r.prepare(r.far, "software", config).start()
}

// pair starts both with one session, and waits until it is steady.
func (r *rig) pair(more string, flags ...string) (a, peer daemon) {
	r.Helper()
	a = r.agent(timers+toFar+more, flags...)
	peer = r.peer(timers + toNear)
	a.steady(far4)
	peer.steady(near4)
	return a, peer
}

func (a daemon) start() daemon {
	a.r.Helper()
	a.r.must(a.Start())
	a.r.watchOver("an agent", a.Process)
	return a
}

func (a daemon) stop(signal syscall.Signal) {
	a.r.Helper()
	a.r.must(a.Stop(signal))
}

func (a daemon) reload(config string) {
	a.r.Helper()
	a.r.must(a.Configure(config))
	a.ctl("reload")
}

func (a daemon) sessions(peer string) []*api.Session {
	a.r.Helper()
	all, err := a.Sessions(peer)
	a.r.must(err)
	return all
}

func (a daemon) session(peer string) *api.Session {
	a.r.Helper()
	return append(a.sessions(peer), nil)[0]
}

// awaitThat waits until there are sessions with a peer or of a name, and all match.
func (a daemon) awaitThat(peer, what string, matches func(*api.Session) bool) *api.Session {
	a.r.Helper()
	var all []*api.Session
	defer func() {
		if a.r.Failed() {
			a.r.Logf("the sessions with %q: %v", peer, all[:min(len(all), 8)])
		}
	}()
	a.r.eventually(cmp.Or(peer, "every session")+" to be "+what, func() bool {
		all = a.sessions(peer)
		return len(all) > 0 && !slices.ContainsFunc(all, func(s *api.Session) bool { return !matches(s) })
	})
	return all[0]
}

func (a daemon) await(peer string, state api.State) *api.Session {
	a.r.Helper()
	return a.awaitThat(peer, state.String(), func(s *api.Session) bool { return s.GetState() == state })
}

// steady waits until sessions are Up and both ends have left their slow timers.
func (a daemon) steady(peer string) *api.Session {
	a.r.Helper()
	return a.awaitThat(peer, "Up and steady", func(s *api.Session) bool {
		p := s.GetProtocol()
		return s.GetState() == up && p.GetRemoteState() == up && p.GetRxInterval().AsDuration() < time.Second &&
			s.GetCounters().GetLongestSilence().AsDuration() > 0
	})
}

// neverFlapped checks that sessions came Up once, and have stayed so.
func (a daemon) neverFlapped(peer string) {
	a.r.Helper()
	all := a.sessions(peer)
	if len(all) == 0 {
		a.r.Errorf("there is no session with %q", peer)
	}
	for _, s := range all {
		if s.GetState() != up || s.GetUps() != 1 || s.GetFailures() != 0 {
			a.r.Errorf("a session has flapped: %v", s)
		}
	}
}

// tryCtl runs bfdctl, and returns its output and exit status.
func (a daemon) tryCtl(args ...string) (string, int) {
	cmd := a.Ctl(args...)
	cmd.Env = append(os.Environ(), a.Env...)
	out, _ := cmd.CombinedOutput()
	return string(out), cmd.ProcessState.ExitCode()
}

func (a daemon) ctl(args ...string) string {
	a.r.Helper()
	out, status := a.tryCtl(args...)
	if status != 0 {
		a.r.Fatalf("bfdctl %v exited with %d: %s", args, status, out)
	}
	return out
}

// refuses checks that bfdctl fails, with a message that has all of parts.
func (a daemon) refuses(args string, parts ...string) {
	a.r.Helper()
	out, status := a.tryCtl(strings.Fields(args)...)
	if status == 0 {
		a.r.Errorf("bfdctl %s succeeded: %s", args, out)
	}
	a.r.contains(out, parts...)
}

// expectClean checks that the kernel holds nothing of an agent's.
func (r *rig) expectClean(host *lab.Host) {
	r.Helper()
	for command, trace := range map[string]string{
		"ip link":                    "bfd-pacer",
		"tc qdisc":                   "clsact",
		"ip -4 route show table all": "proto 181",
		"ip -6 route show table all": "proto 181",
		"ip rule":                    "proto 181",
	} {
		if out := r.run(host, command); strings.Contains(out, trace) {
			r.Errorf("%s still shows %s:\n%s", command, trace, out)
		}
	}
	if tcx, classic := r.ourPrograms(host); len(tcx)+len(classic) > 0 {
		r.Errorf("the tcx programs %v and the filters %v are left", tcx, classic)
	}
}
