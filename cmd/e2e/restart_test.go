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

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const aRoute = "routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2, interface: eth0}]\n"

func TestAFrozenAgentKeepsItsSessions(t *testing.T) {
	r := newRig(t, "ebpf")
	a, peer := r.pair("")
	r.must(a.Signal(syscall.SIGSTOP))
	peer.outlast()
	r.must(a.Signal(syscall.SIGCONT))
	a.outlast()
	a.neverFlapped("")
	peer.neverFlapped("")
}

// pacerProgram returns the ID of the program that runs the timers.
func (r *rig) pacerProgram(host *lab.Host) ebpf.ProgramID {
	r.Helper()
	return r.ingress(host, "bfd-pacer1")[0].id
}

// pacerProgramOf is pacerProgram for an agent in a namespace that is not the lab's.
func (r *rig) pacerProgramOf(agent *lab.Process) ebpf.ProgramID {
	r.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", agent.PID()))
	r.must(err)
	for _, file := range files {
		text, _ := os.ReadFile(file) // the descriptor may be closed by now
		_, after, _ := strings.Cut(string(text), "prog_id:")
		var id ebpf.ProgramID
		if _, err := fmt.Sscan(after, &id); err != nil {
			continue
		}
		program, err := ebpf.NewProgramFromID(id)
		r.must(err)
		info, err := program.Info()
		r.must(err, program.Close())
		if strings.HasPrefix(info.Name, "bfd_pace") {
			return id
		}
	}
	r.Fatal("the agent has no pacer")
	return 0
}

func (r *rig) awaitUnloaded(id ebpf.ProgramID) {
	r.Helper()
	r.eventually("the program to leave the kernel", func() bool {
		p, err := ebpf.NewProgramFromID(id)
		return err != nil || p.Close() != nil
	})
}

func TestRestartWithoutAFlap(t *testing.T) {
	r := newRig(t, "ebpf")
	r.loopbacks()
	a := r.agent(timers + everyKind + aRoute)
	peer := r.peer(timers + everyKindBack)
	a.steady("")
	peer.steady("")
	r.awaitRoute("203.0.113.0/24", far4)
	monitor := r.start(r.near, exec.Command("ip", "monitor", "route"))
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2} {
		before := a.sessions("")
		program := r.pacerProgram(r.near)
		a.stop(signal)
		peer.outlast()
		a.start().steady("")
		for i, s := range a.sessions("") {
			was := before[i]
			if s.GetLocalDiscriminator() != was.GetLocalDiscriminator() ||
				s.GetProtocol().GetSourcePort() != was.GetProtocol().GetSourcePort() ||
				!s.GetSince().AsTime().Equal(was.GetSince().AsTime()) ||
				s.GetCounters().GetSent() <= was.GetCounters().GetSent() {
				t.Errorf("after %v the session\n%v became\n%v", signal, was, s)
			}
		}
		r.awaitUnloaded(program) // the new agent's has taken its place
	}
	a.outlast()
	a.neverFlapped("")
	peer.neverFlapped("")
	if strings.Contains(monitor.Output(), "203.0.113.0") {
		t.Errorf("the route was touched: %s", monitor.Output())
	}
}

func TestWhatHappensWhileNoAgentRuns(t *testing.T) {
	t.Parallel()
	t.Run("the path fails", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a, peer := r.pair(aRoute)
		r.awaitRoute("203.0.113.0/24", far4)
		a.stop(syscall.SIGKILL)
		cut := time.Now()
		r.must(r.cable.Cut())
		peer.await("", down)
		time.Sleep(detection)
		r.must(r.cable.Mend())
		// The kernel says Down, so the peer gets no further than Init.
		peer.await("", api.State_STATE_INIT)
		restart := time.Now()
		s := a.start().steady("")
		if at := s.GetLastFailure().AsTime(); s.GetFailures() != 1 || at.Before(cut) || at.After(restart) {
			t.Errorf("cut at %v and restarted at %v, the session is %v", cut, restart, s)
		}
	})
	t.Run("the peer says Down", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a, peer := r.pair("")
		a.stop(syscall.SIGKILL)
		peer.ctl("shutdown", near4)
		peer.awaitThat("", "told Down", func(s *api.Session) bool { return s.GetProtocol().GetRemoteState() == down })
		a.start().explains(far4, "peer shut the session down")
	})
	t.Run("no agent comes", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a, peer := r.pair("orphan-timeout: 2s")
		a.stop(syscall.SIGKILL)
		peer.expectShutDown()
		r.eventually("silence", func() bool {
			before := peer.session("").GetCounters().GetReceived()
			time.Sleep(1500 * time.Millisecond)
			return peer.session("").GetCounters().GetReceived() == before
		})
		if s := a.start().steady(""); s.GetFailures() != 0 {
			t.Errorf("the session is %v", s)
		}
	})
	t.Run("the next agent is in software", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a, peer := r.pair("")
		a.stop(syscall.SIGKILL)
		a.Flags = []string{"--hal", "software"}
		a.start().steady("")
		r.expectClean(r.near)
		if s := peer.steady(""); s.GetFailures() != 0 {
			t.Errorf("the peer saw a failure: %v", s)
		}
	})
	t.Run("the layout is unknown", func(t *testing.T) {
		r := newRigAttaching(t, "classic") // a filter, unlike a program, can be renamed
		a, _ := r.pair("")
		a.stop(syscall.SIGKILL)
		program, err := ebpf.NewProgramFromID(r.pacerProgram(r.near))
		r.must(err)
		link, err := r.near.Netlink.LinkByName("bfd-pacer1")
		r.must(err)
		filters, err := r.near.Netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
		r.must(err)
		r.must(r.near.Netlink.FilterReplace(&netlink.BpfFilter{
			FilterAttrs: *filters[0].Attrs(), Fd: program.FD(), Name: "bfd-agent/999", DirectAction: true,
		}), program.Close())
		a.start().steady("")
		r.awaitOutput(a.Process, "cannot adopt", "bfd-agent/999")
	})
}

// expectShutDown checks that a peer has heard AdminDown, and has seen no failure.
func (a daemon) expectShutDown() {
	a.r.Helper()
	s := a.awaitThat("", "told AdminDown", func(s *api.Session) bool {
		return s.GetVerdict() == api.Verdict_VERDICT_SHUT_DOWN
	})
	if s.GetFailures() != 0 {
		a.r.Errorf("the peer saw a failure: %v", s)
	}
}

func TestDamageIsRepaired(t *testing.T) { attachingBothWays(t, testDamageIsRepaired) }

func testDamageIsRepaired(r *rig, way string) {
	a, peer := r.pair("")
	damages := []string{"ip link del bfd-pacer0", "ip link set bfd-pacer1 down", "tc qdisc del dev bfd-pacer0 root"}
	if way == "classic" {
		damages = append(damages,
			"tc qdisc del dev bfd-pacer1 clsact", "tc filter del dev eth0 ingress", "tc qdisc del dev eth0 clsact")
	}
	for _, damage := range damages {
		r.run(r.near, damage)
		a.outlast()
		r.awaitFront("eth0")
	}
	r.awaitOutput(a.Process, "pacer was changed from outside")

	// With no agent, the next packet that arrives replaces a lost token.
	a.stop(syscall.SIGKILL)
	r.run(r.near, "ip link set bfd-pacer0 down", "ip link set bfd-pacer0 up")
	peer.outlast()
	peer.neverFlapped("")
	a.start().neverFlapped("")
}

func TestNothingIsLeftBehind(t *testing.T) {
	t.Parallel()
	const tracked = aRoute + "rules: [{priority: 100, table: 7, peer: 192.0.2.2}]\n"
	t.Run("SIGTERM", func(t *testing.T) {
		onBothHALs(t, func(r *rig) {
			a, peer := r.pair(tracked)
			r.awaitRoute("203.0.113.0/24", far4)
			a.stop(syscall.SIGTERM)
			peer.expectShutDown()
			r.expectClean(r.near)
		})
	})
	t.Run("cleanup", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a, peer := r.pair(tracked)
		r.awaitRoute("203.0.113.0/24", far4)
		program := r.pacerProgram(r.near)
		a.fails("another bfd-agent is running", "--cleanup")
		a.stop(syscall.SIGKILL)
		r.must(r.start(r.near, a.Command("--cleanup")).Wait())
		peer.expectShutDown()
		r.expectClean(r.near)
		r.awaitUnloaded(program)
	})
	t.Run("the namespace ends", func(t *testing.T) {
		r := newRig(t, "ebpf")
		labtest.NeedPrograms(t, "unshare")
		// This namespace ends with the agent, and nobody deletes its links.
		a := r.prepare(r.near, "ebpf", timers+"sessions: [{peer: 192.0.9.2}]")
		setUp := `ip link add v0 type veth peer name v1; ip link set v0 up; ip link set v1 up
			ip addr add 192.0.9.1/24 dev v0
			ip neigh add 192.0.9.2 lladdr 02:00:00:00:00:02 dev v0; exec "$@"`
		p := r.start(r.near,
			exec.Command("unshare", append([]string{"--net", "sh", "-ec", setUp, "sh"}, a.Command().Args...)...))
		r.awaitOutput(p, "ready")
		a.awaitThat("", "sending", func(s *api.Session) bool { return s.GetCounters().GetSent() > 0 })
		program := r.pacerProgramOf(p)
		p.Kill()
		r.awaitUnloaded(program)
	})
}

func TestOthersFiltersAreLeftAlone(t *testing.T) { attachingBothWays(t, testOthersFiltersAreLeftAlone) }

func testOthersFiltersAreLeftAlone(r *rig, _ string) {
	r.run(r.near, "tc qdisc add dev eth0 ingress") // which has no egress side for FRR's guard
	r.must(r.start(r.near, exec.Command("tc", "filter", "add", "dev", "eth0", "ingress", "prio", "1", "protocol", "ip",
		"bpf", "bytecode", "1,6 0 0 0")).Wait())
	before := r.run(r.near, "tc filter show dev eth0 ingress")
	a, _ := r.pair("", "--frr-dplane", "unix:"+r.dir()+"/absent")
	a.stop(syscall.SIGTERM)
	if after := r.run(r.near, "tc filter show dev eth0 ingress"); after != before {
		r.Errorf("the filters were\n%sand are\n%s", before, after)
	}
}

func TestASessionLeavesTheFileWhileNoAgentRuns(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pair("")
		a.stop(syscall.SIGUSR2)
		r.must(a.Configure(timers))
		a.start()
		peer.expectShutDown()
	})
}
