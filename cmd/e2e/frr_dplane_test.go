package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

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
