package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestRequestedSessions(t *testing.T) {
	r := newRig(t, "ebpf")
	a := r.agent(timers)
	peer := r.peer(timers + toNear)
	slow := r.start(r.near,
		a.Ctl("request", far4, "--client", "slow", "--tx", "300ms", "--rx", "300ms", "--grace", "1s"))
	r.awaitOutput(slow, "Up  usable")
	fast := r.start(r.near,
		a.Ctl("request", far4, "--interface", "eth0", "--client", "fast", "--tx", "150ms", "--grace", "0s", "--json"))
	r.awaitOutput(fast, `"state":"up"`)
	sendsEvery := func(want time.Duration, clients ...string) {
		a.awaitThat("", fmt.Sprint("at ", want, " for ", clients), func(s *api.Session) bool {
			return s.GetProtocol().GetTxInterval().AsDuration() == want && slices.Equal(s.GetClients(), clients)
		})
	}
	sendsEvery(150*time.Millisecond, "fast", "slow")
	fast.Kill()
	sendsEvery(300*time.Millisecond, "slow")
	a.refuses("delete "+far4, "belongs to slow")
	a.refuses("request 192.0.2.9 --tx 90s", "allowed range")

	// The client finds the next agent by itself.
	a.stop(syscall.SIGUSR2)
	a.start()
	sendsEvery(300*time.Millisecond, "slow")
	peer.neverFlapped("")
	r.must(r.cable.Cut())
	r.awaitOutput(slow, "Down  failed")
	slow.Kill()
	r.eventually("the session to end with its last client", func() bool { return len(a.sessions("")) == 0 })
}

func TestTheClientsExample(t *testing.T) {
	r := newRig(t, "software")
	a := r.prepare(r.near, "software", timers)
	example := r.start(r.near, exec.Command(a.Bin+"/example", "-socket", a.Socket(), far4))
	a.start()
	r.peer(timers + toNear)
	r.awaitOutput(example, "use the path")
	r.must(r.cable.Cut())
	r.awaitOutput(example, "use the path\navoid the path")
}

func TestCheckAndKeepalived(t *testing.T) {
	r := newRig(t, "auto")
	labtest.NeedPrograms(t, "keepalived")
	a, peer := r.pair("")
	expect := func(want int, args ...string) {
		t.Helper()
		r.eventually(fmt.Sprint("check ", args, " to exit with ", want), func() bool {
			_, status := a.tryCtl(append([]string{"check"}, args...)...)
			return status == want
		})
	}
	expect(0, far4)
	expect(2, "192.0.2.99")
	expect(2)
	dir := r.dir()
	config := fmt.Sprintf(`global_defs {
  script_user root
}
vrrp_script uplink {
  script "/usr/bin/env %s %s"
  interval 1
  timeout 10
}
vrrp_instance gateway {
  interface eth0
  virtual_router_id 7
  version 3
  advert_int 0.1
  virtual_ipaddress {
    192.0.2.254/24
  }
  track_script {
    uplink
  }
}
`, a.Env[0], a.Ctl("check", far4, "--admin-down-ok"))
	r.must(os.WriteFile(dir+"/keepalived.conf", []byte(config), 0o600))
	r.start(r.near, exec.Command("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", "-f",
		dir+"/keepalived.conf", "-p", dir+"/pid", "-r", dir+"/vrrp.pid"))
	awaitAddress := func(present bool) {
		t.Helper()
		r.eventually("the virtual address", func() bool {
			return strings.Contains(r.run(r.near, "ip address"), "192.0.2.254") == present
		})
	}
	awaitAddress(true)
	r.must(r.cable.Cut())
	expect(1, far4)
	awaitAddress(false)
	r.must(r.cable.Mend())
	awaitAddress(true)
	expect(1, far4, "--hold-down", "1h")
	peer.ctl("shutdown", near4)
	expect(3, far4)
	expect(0, far4, "--admin-down-ok")
}

func TestHooks(t *testing.T) {
	r := newRig(t, "software")
	dir := r.dir()
	r.write(dir+"/hook", "echo \"$1 $BFD_PEER $BFD_INTERFACE $BFD_PREVIOUS_STATE>$BFD_STATE\" >>"+dir+"/log\n")
	a, peer := r.pair(fmt.Sprintf(`hooks:
  - {command: [/bin/sleep, "1000"], timeout: 1h}
  - {command: [/bin/sleep, "1001"], timeout: 50ms}
  - {command: [/bin/sh, %s/hook, "$(id);*"], on: [up, down, admin-down]}
`, dir))
	r.must(r.cable.Cut())
	a.await("", down)
	r.must(r.cable.Mend())
	a.steady("")
	peer.ctl("shutdown", near4)
	var lines []string
	r.eventually("four runs", func() bool {
		log, _ := os.ReadFile(dir + "/log")
		lines = strings.Split(strings.TrimSpace(string(log)), "\n")
		return len(lines) == 4
	})
	for i, want := range []string{">up", " up>down", ">up", " up>admin-down"} {
		if !strings.HasPrefix(lines[i], "$(id);* 192.0.2.2 eth0 ") || !strings.HasSuffix(lines[i], want) {
			t.Errorf("run %d is %q, want it to end in %q", i, lines[i], want)
		}
	}
	r.awaitOutput(a.Process, "killed after its timeout of 50ms")
	a.stop(syscall.SIGTERM)
}

func (f frr) awaitAnswer(daemon, command, text string, present bool) {
	f.r.Helper()
	f.r.eventually(fmt.Sprintf("%q in %q to be %t", text, command, present), func() bool {
		out, err := f.Ask(daemon, command)
		return err == nil && strings.Contains(out, text) == present
	})
}

// The protocols' own timers are far longer than the test's patience, so only BFD
// can end an adjacency.
func TestFRRDataPlane(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const profile = "bfd\n profile test\n" + frrTimers
		near := r.frr(r.near)
		far := r.frr(r.far)
		socket := "unix:" + near.Dir + "/dplane.sock"
		a := r.agent("", "--frr-dplane", socket)
		near.start("bfdd", profile, "--dplaneaddr", socket)
		r.awaitOutput(a.Process, "connected to bfdd")
		far.start("bfdd", profile)
		for i, f := range []frr{near, far} {
			f.start("bgpd", fmt.Sprintf("router bgp 6500%d\n"+
				" neighbor 192.0.2.%d remote-as external\n"+
				" neighbor 192.0.2.%[2]d timers connect 1\n"+
				" neighbor 192.0.2.%[2]d bfd profile test\n", i, 2-i))
			f.start("ospfd", "interface eth0\n"+
				" ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 600\n"+
				" ip ospf bfd\n ip ospf bfd profile test\n"+
				"router ospf\n network 192.0.2.0/24 area 0\n")
		}
		adjacent := func(want bool) {
			r.Helper()
			near.awaitAnswer("bgpd", "show bgp neighbors", "BGP state = Established", want)
			near.awaitAnswer("ospfd", "show ip ospf neighbor", "Full", want)
		}
		// As a peering comes up, bgpd has bfdd replace its session, which can flap
		// everything once. So the test starts when that has settled.
		adjacent(true)
		a.steady(far4)
		a.outlast()
		adjacent(true)
		first := a.steady(far4)
		near.awaitAnswer("bfdd", "show bfd peers brief", " up", true)
		if !slices.Equal(first.GetClients(), []string{"frr"}) || first.GetHal() != r.hal {
			r.Errorf("the session is %v", first)
		}

		near.awaitAnswer("bfdd", "show bfd peers counters", "Control packet input", true)
		near.awaitAnswer("bgpd", "show bgp neighbors", "Status: Up", true)

		// Plain replies would fill bfdd's input buffer at the 103rd.
		_, err := near.Ask("bfdd", slices.Repeat([]string{"show bfd peers counters"}, 300)...)
		r.must(err)
		if strings.Contains(a.Output(), "lost bfdd") {
			r.Error("bfdd has closed the connection")
		}

		r.must(r.cable.Cut())
		cut := time.Now()
		adjacent(false)
		r.Logf("both adjacencies were gone %v after the cut", time.Since(cut))
	})
}

func TestFRRAndTheAgentRestartWithoutAFlap(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		f := r.frr(r.near)
		socket := "unix:" + f.Dir + "/dplane.sock"
		config := "bfd\n peer 192.0.2.2 interface eth0\n" + frrTimers
		a := r.agent("", "--frr-dplane", socket)
		peer := r.peer(timers + toNear)
		for _, end := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM, syscall.SIGKILL} {
			bfdd := f.start("bfdd", config, "--dplaneaddr", socket)
			r.awaitStates(f, 1, "up")
			a.steady(far4)
			if r.hal == "ebpf" && end == syscall.SIGTERM {
				a.stop(syscall.SIGUSR2)
				peer.outlast() // while bfdd sends packets of its own
				a.start().awaitThat(far4, "FRR's again", func(s *api.Session) bool {
					return slices.Equal(s.GetClients(), []string{"frr"})
				})
				r.awaitStates(f, 1, "up")
			}
			r.must(bfdd.Signal(end))
			<-bfdd.Exited()
			peer.outlast()
		}
		peer.neverFlapped("")
	})
}

func TestFRRSeesACutWhenItsNeighborIsAlsoAPeer(t *testing.T) {
	r := newRig(t, "software")
	near := r.suite(r.near, installedFRR)
	far := r.suite(r.far, installedFRR)
	socket := "unix:" + near.Dir + "/dplane.sock"
	a := r.agent("", "--frr-dplane", socket)
	near.start("bfdd", "bfd\n peer 192.0.2.2\n"+frrTimers, "--dplaneaddr", socket)
	r.peer(timers + toNear)
	a.steady(far4)
	far.launch("bgpd", oneNeighbor(2, 1))
	near.launch("bgpd", oneNeighbor(1, 2))
	near.await(established, 1)
	near.await(adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "Status: Up"}, 1)
	r.must(r.cable.Cut())
	near.await(established, 0)
}

func TestFRRHandsOverManySessions(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		const count = 150
		f := r.suite(r.near, release)
		socket := "unix:" + f.Dir + "/dplane.sock"
		a := r.prepare(r.near, "software", "", "--frr-dplane", socket).start()
		f.start("bfdd", "bfd\n profile all\n", "--dplaneaddr", socket)
		r.awaitOutput(a.Process, "connected to bfdd")
		// Added one by one, they all go to the first connection.
		lines := []string{"bfd"}
		for i := range count {
			lines = append(lines, fmt.Sprintf("peer 192.0.2.%d", 10+i), "profile all", "exit")
		}
		f.configure("bfdd", lines...)
		awaitAll := func(multiplier uint32) {
			r.Helper()
			r.eventually("the sessions", func() bool { return len(a.sessions("")) == count })
			a.awaitThat("", fmt.Sprint("at multiplier ", multiplier), func(s *api.Session) bool {
				return s.GetConfigured().GetMultiplier() == multiplier
			})
		}
		change := func(multiplier uint32) {
			r.Helper()
			f.configure("bfdd", "bfd", "profile all", fmt.Sprint("detect-multiplier ", multiplier))
			awaitAll(multiplier)
		}
		awaitAll(3)
		change(4)
		change(5)
		_, err := f.Ask("bfdd", slices.Repeat([]string{"show bfd peers counters"}, 10)...)
		r.must(err)
		if strings.Contains(a.Output(), "lost bfdd") || strings.Contains(a.Output(), "session deleted") {
			r.Error("the sessions were disturbed")
		}

		a.stop(syscall.SIGKILL)
		a.start()
		awaitAll(5)
		change(6)
	})
}
