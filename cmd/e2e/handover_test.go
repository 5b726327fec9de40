package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// These tests are of sessions in software, whose peers are asked to wait for the next agent.

// absence is how long no agent runs. It is several detection times.
const absence = 2 * time.Second

// savedFiles lists what a process has left for the next.
func (r *rig) savedFiles(stateDir string) []string {
	r.Helper()
	files, err := filepath.Glob(stateDir + "/handover*")
	r.must(err)
	return files
}

func (a daemon) savedFiles() []string { return a.r.savedFiles(a.Dir + "/state") }

func (a daemon) awaitUsable() {
	a.r.Helper()
	a.awaitThat("", "usable", func(s *api.Session) bool { return s.GetVerdict() == api.Verdict_VERDICT_USABLE })
}

// expectCarriedOn checks that the sessions are those from before a restart, and lost nothing.
func (a daemon) expectCarriedOn(before []*api.Session) {
	a.r.Helper()
	a.awaitUsable()
	a.outlast()
	a.neverFlapped("")
	for i, s := range a.sessions("") {
		was := before[i]
		if s.GetLocalDiscriminator() != was.GetLocalDiscriminator() ||
			s.GetProtocol().GetSourcePort() != was.GetProtocol().GetSourcePort() ||
			s.GetProtocol().GetDetectionTime().AsDuration() != detection ||
			!s.GetSince().AsTime().Equal(was.GetSince().AsTime()) ||
			s.GetCounters().GetSent() <= was.GetCounters().GetSent() ||
			s.GetCounters().GetDropped() != was.GetCounters().GetDropped() {
			a.r.Errorf("the session\n%v became\n%v", was, s)
		}
	}
}

// expectQuickFailure cuts the cable, and checks that neither end has kept the long timers.
func (r *rig) expectQuickFailure(a daemon, peer router, sessions int) {
	r.Helper()
	r.must(r.cable.Cut())
	cut := time.Now()
	s := a.await(far4, down)
	r.contains(s.GetHistory()[len(s.GetHistory())-1].GetReason(), "detection time of 600ms")
	r.awaitStates(peer, sessions-1, "up")
	if took := time.Since(cut); took > 9*time.Second {
		r.Errorf("the peer took %v, as if it were still waiting", took)
	}
}

func TestSoftwareSessionsOutliveARestartWithBIRD(t *testing.T) {
	r := newRig(t, "software")
	ours := aRoute + "sessions:\n  - {peer: 192.0.2.2, interface: eth0}\n"
	theirs := `debug all; interface "eth0" {` + birdTimers + `}; neighbor 192.0.2.1 dev "eth0";`
	kinds := []string{"simple", "keyed-md5", "meticulous-keyed-md5", "keyed-sha1", "meticulous-keyed-sha1"}
	for i, kind := range kinds {
		name := fmt.Sprintf("eth%d", i+1)
		r.link(name, i+1)
		ours += fmt.Sprintf("  - {peer: 192.0.%d.2, interface: %s, host-stack: %v, auth: {type: %s, key-id: 7, "+
			"secret: sesame, accept: [{key-id: 8, secret: rollover}]}}\n", i+3, name, i%2 == 0, kind)
		theirs += fmt.Sprintf(`interface "%s" {%s authentication %s; `+
			`password "sesame" {id 7;}; password "rollover" {id 8;};}; neighbor 192.0.%d.1 dev "%[1]s";`,
			name, birdTimers, strings.ReplaceAll(kind, "-", " "), i+3)
	}
	bird := r.bird(r.far, theirs)
	a := r.agent(timers + ours)
	a.steady("")
	r.awaitStates(bird, 6, "up")
	r.awaitRoute("203.0.113.0/24", far4)
	monitor := r.start(r.near, exec.Command("ip", "monitor", "route"))
	before := a.sessions("")
	quietFrom := len(bird.Output())

	a.stop(syscall.SIGUSR2)
	files := a.savedFiles()
	if len(files) != 1 {
		t.Fatalf("the saved files are %v", files)
	}
	saved, err := os.ReadFile(files[0])
	info, statErr := os.Stat(files[0])
	r.must(err, statErr)
	hasSecret := strings.Contains(string(saved), "sesame") || strings.Contains(string(saved), "rollover")
	if info.Mode() != 0o600 || hasSecret {
		t.Errorf("the file has mode %v, and holds %q", info.Mode(), saved)
	}
	time.Sleep(absence)
	// The next agent signs with the other key.
	r.must(a.Configure(timers + strings.NewReplacer(
		"7, secret: sesame", "8, secret: rollover", "8, secret: rollover", "7, secret: sesame").Replace(ours)))
	a.start().expectCarriedOn(before)

	r.contains(bird.Output()[:quietFrom], "changed state")
	if said := bird.Output()[quietFrom:]; strings.Contains(said, "changed state") || strings.Contains(said, "failed") {
		t.Errorf("BIRD noticed:\n%s", said)
	}
	if strings.Contains(monitor.Output(), "203.0.113.0") || len(a.savedFiles()) != 0 {
		t.Errorf("the routes did %q, and the saved files are %v", monitor.Output(), a.savedFiles())
	}
	r.expectQuickFailure(a, bird, 6)
}

func TestSoftwareSessionsOutliveARestartWithFRR(t *testing.T) {
	r := newRig(t, "software")
	f := r.frr(r.far)
	f.start("bfdd", "bfd\n peer 192.0.2.1 interface eth0\n"+frrTimers+" exit\n")
	a := r.agent(timers + toFar)
	a.steady("")
	r.awaitStates(f, 1, "up")
	before := a.sessions("")
	a.stop(syscall.SIGUSR2)
	time.Sleep(absence)
	a.start().expectCarriedOn(before)
	counters, err := f.Ask("bfdd", "show bfd peers counters")
	r.must(err)
	r.contains(counters, "Session down events: 0")
	r.expectQuickFailure(a, f, 1)
}

const signed = "interfaces: [{name: eth0, auth: {type: meticulous-keyed-sha1, key-id: 1, secret: sesame}}]\n"

// signedPair is pair with authentication.
func (r *rig) signedPair() (a, peer daemon) {
	r.Helper()
	a = r.agent(timers + toFar + signed)
	peer = r.peer(timers + toNear + signed)
	a.steady("")
	peer.steady("")
	return a, peer
}

func TestWhatHappensDuringAHandover(t *testing.T) {
	t.Parallel()
	t.Run("the next agents fail, and one is told to go at once", func(t *testing.T) {
		r := newRig(t, "software")
		a, peer := r.signedPair()
		before := a.sessions("")
		r.must(a.Signal(syscall.SIGUSR2), a.Signal(syscall.SIGHUP))
		a.stop(syscall.SIGUSR2)
		a.fails("gnmi-listen", "--gnmi-listen", "nonsense")
		a.start().stop(syscall.SIGUSR2)
		time.Sleep(2 * detection)
		a.start().expectCarriedOn(before)
		peer.neverFlapped("")
		if dropped := peer.session("").GetCounters().GetDropped(); dropped != 0 {
			t.Errorf("the peer dropped %d packets", dropped)
		}
	})
	t.Run("the next agent has another HAL", func(t *testing.T) {
		r := newRig(t, "ebpf")
		r.hal = "software"
		a, peer := r.signedPair()
		before := a.sessions("")
		a.stop(syscall.SIGUSR2)
		time.Sleep(2 * detection)
		a.Flags = []string{"--hal", "ebpf"}
		a.start().awaitThat("", "in the kernel", func(s *api.Session) bool { return s.GetHal() == "ebpf" })
		a.expectCarriedOn(before)
		peer.neverFlapped("")
	})
	t.Run("the session is in software for the host's stack", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a, peer := r.pair("interfaces: [{name: eth0, host-stack: true}]")
		before := a.sessions("")
		a.stop(syscall.SIGUSR2)
		time.Sleep(2 * detection)
		a.start().expectCarriedOn(before)
		peer.neverFlapped("")
	})
	t.Run("the path fails before it", func(t *testing.T) {
		r := newRig(t, "software")
		a := r.agent("defaults: {tx: 100ms, rx: 100ms, multiplier: 50}\n" + toFar + aRoute)
		r.peer("defaults: {tx: 100ms, rx: 100ms, multiplier: 20}\n" + toNear)
		a.steady("")
		r.must(r.cable.Cut())
		a.stop(syscall.SIGUSR2)
		r.contains(a.Output(), "have not agreed to wait")
		if s := a.start().session(""); s.GetVerdict() == api.Verdict_VERDICT_USABLE {
			t.Errorf("a dead path is usable: %v", s)
		}
		if s := a.await("", down); s.GetFailures() != 1 {
			t.Errorf("the session is %v", s)
		}
	})
	t.Run("the peer shuts the session down", func(t *testing.T) {
		r := newRig(t, "software")
		a, peer := r.pair("")
		a.stop(syscall.SIGUSR2)
		peer.ctl("shutdown", near4)
		a.start().expectShutDown()
	})
	t.Run("nothing can be saved", func(t *testing.T) {
		r := newRig(t, "software")
		a, peer := r.pair("")
		r.must(os.RemoveAll(a.Dir + "/state"))
		r.write(a.Dir+"/state", "no directory")
		a.stop(syscall.SIGUSR2)
		r.contains(a.Output(), "cannot be saved")
		peer.expectShutDown()
	})
	t.Run("cleanup", func(t *testing.T) {
		r := newRig(t, "software")
		a, peer := r.pair("")
		a.stop(syscall.SIGUSR2)
		r.must(r.start(r.near, a.Command("--cleanup")).Wait())
		peer.expectShutDown()
		if files := a.savedFiles(); len(files) != 0 {
			t.Errorf("%v is left", files)
		}
	})
}

func TestACardHandsOverItsSoftwareSessions(t *testing.T) {
	restartCard := func(c *chassis) {
		c.must(c.cards[0].Signal(syscall.SIGUSR2), c.cards[0].Wait())
		time.Sleep(2 * detection)
		c.startCard(0)
	}
	attached := func(c *chassis) {
		c.controller.reload(c.config + strings.Replace(signed, "eth0", "pe1/eth0", 1))
		c.peer.reload(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]\n" + signed)
		c.controller.outlast()
		c.controller.steady("")
		before := c.peer.steady(near4)
		restartCard(c)
		c.controller.steady("")
		c.peer.outlast()
		after := c.peer.steady(near4)
		if after.GetUps() != before.GetUps() || after.GetCounters().GetDropped() != before.GetCounters().GetDropped() {
			c.Errorf("at the peer the session\n%v became\n%v", before, after)
		}
	}
	t.Parallel()
	t.Run("with a controller", func(t *testing.T) { attached(newChassis(newRig(t, "software"))) })
	t.Run("with a controller of an earlier release", func(t *testing.T) {
		fromEachRelease(t, func(t *testing.T, old release) {
			c := newChassis(newRig(t, "software"))
			c.controller.stop(syscall.SIGTERM)
			c.controller.of(old).start().steady("")
			attached(c)
		})
	})
	t.Run("alone", func(t *testing.T) {
		c := newChassis(newRig(t, "software"))
		c.controller.stop(syscall.SIGKILL)
		restartCard(c)
		c.peer.outlast()
		c.peer.steady("")
		c.controller.start().awaitUsable()
		c.controller.neverFlapped("")
		c.peer.neverFlapped("")
	})
}

func TestAFrozenAgentIsNoPausedHost(t *testing.T) {
	r := newRig(t, "software")
	a, peer := r.pair("")
	r.must(a.Signal(syscall.SIGSTOP))
	peer.await("", down)
	r.must(a.Signal(syscall.SIGCONT))
	a.awaitThat("", "failed once", func(s *api.Session) bool { return s.GetFailures() == 1 })
	if strings.Contains(a.Output(), "paused") {
		t.Errorf("the agent said:\n%s", a.Output())
	}
}
