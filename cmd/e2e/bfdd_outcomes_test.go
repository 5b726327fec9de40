package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// The iBGP neighbour never comes up, so its session is multihop, and Down. A status for that has no interface.
func TestOSPFStaysBesideABGPNeighborThatIsDown(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		const useBFD = "interface eth0\n ip ospf bfd\n ip ospf bfd profile test\n"
		ours := r.suite(r.near, release)
		theirs := r.suite(r.far, release)
		a := ours.agent(testProfile)
		theirs.launch("bfdd", patientProfile+" peer 192.0.2.1 interface eth0\n  profile test\n")
		theirs.launch("ospfd", fmt.Sprintf(boxOSPF, 2))
		ours.launch("ospfd", fmt.Sprintf(boxOSPF, 1)+useBFD)
		ospf := adjacency{daemon: "ospfd", command: "show ip ospf neighbor", up: "Full"}
		ours.await(ospf, 1)
		a.steady(far4)
		before := ours.changes()

		ours.launch("bgpd", "")
		ours.configure("bgpd", "router bgp 65001", "neighbor 192.0.2.2 remote-as internal",
			"neighbor 192.0.2.2 bfd", "neighbor 192.0.2.2 update-source 192.0.2.1")
		decided := func() {
			r.Helper()
			a.awaitClients("frr-bgpd", "frr-ospfd")
			a.awaitThat("", "decided", func(s *api.Session) bool {
				return s.GetVerdict() != api.Verdict_VERDICT_UNDECIDED
			})
			a.outlast()
		}
		decided()
		a.stop(syscall.SIGUSR2)
		a.start()
		decided()
		if after := ours.changes(); !slices.Equal(before, after) {
			r.Errorf("OSPF was reset: %q", after)
		}
		r.must(r.cable.Cut())
		ours.await(ospf, 0)
	})
}

// BIRD sends its multihop packets with a TTL of 64.
func TestAnImportedPeerHasItsNeighborsProfileAndItsOwnTTL(t *testing.T) {
	r := newRig(t, "ebpf")
	r.loopbacks()
	ours := r.suite(r.near, installedFRR)
	const bgp = `router bgp 65001
 neighbor 198.51.100.2 remote-as external
 neighbor 198.51.100.2 bfd profile wan
 neighbor 198.51.100.2 ebgp-multihop 2
 neighbor 198.51.100.2 update-source 198.51.100.1
`
	file := r.write(r.dir()+"/frr.conf", bgp+`bfd
 profile wan
  receive-interval 900
  detect-multiplier 5
 exit
 peer 198.51.100.2 multihop local-address 198.51.100.1
  minimum-ttl 10
`)
	a := ours.agent("")
	a.reload(a.ctl("import", "frr", file))
	ours.launch("bgpd", "")
	ours.configure("bgpd", strings.Split(strings.TrimSpace(bgp), "\n")...)
	a.awaitClients("frr-bgpd static")
	r.bird(r.far, "multihop { multiplier 10; }; neighbor 198.51.100.1 local 198.51.100.2 multihop yes;")
	s := a.await("", up)
	if c := s.GetConfigured(); c.GetRx().AsDuration().Milliseconds() != 900 || c.GetMultiplier() != 5 {
		r.Errorf("the session is %v", s)
	}
}

func TestVtyshIsToldWhatIsRefused(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		r.hal = "software"
		ours := r.suite(r.near, release)
		a := ours.agentWithShell()
		out, ok := ours.vtysh("-c", "conf t", "-c", "bfd", "-c", "peer 192.0.2.2", "-c", "echo-mode")
		if ok || !strings.Contains(out, "no Echo") {
			r.Errorf("echo-mode gives: %s", out)
		}

		// The rest of a file goes on, after a peer that is refused too.
		r.write(ours.Dir+"/vtysh.conf", "service integrated-vtysh-config\n")
		r.write(ours.Dir+"/frr.conf", "log stdout\nbfd\n peer fe80::2\n  shutdown\n exit\n peer 192.0.2.3\n"+
			"  echo-mode\n  detect-multiplier 7\n exit\nexit\nline vty\nexit\n")
		out, _ = ours.vtysh("-b")
		r.contains(out, "needs an interface", "no Echo")
		a.awaitThat("192.0.2.3", "configured",
			func(s *api.Session) bool { return s.GetConfigured().GetMultiplier() == 7 })
		out, _ = ours.vtysh("-c", "show daemons", "-c", "sh bfd peers br", "-c", "show bfd peer 192.0.2.3 counters")
		r.contains(out, "bfdd", "192.0.2.3", "Control packet output")
	})
}

// The neighbour's own timer is 100 s.
func TestANeighborKnowsThatFRRHasStopped(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		const useBFD = " isis bfd\n isis bfd profile test\n"
		ours := r.suite(r.near, release)
		theirs := r.suite(r.far, release)
		a := ours.agent("profiles: [{name: test, " + patientTimers + "}]\nclient-grace: 1h")
		theirs.launch("bfdd", patientProfile)
		theirs.launch("isisd", fmt.Sprintf(boxISIS, 2)+useBFD)
		isis := adjacency{daemon: "isisd", command: "show isis neighbor", up: " Up "}
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			ours.launch("isisd", fmt.Sprintf(boxISIS, 1)+useBFD)
			a.steady("")
			theirs.await(isis, 1)
			ours.end("isisd", signal)
			ours.end("zebra", signal)
			a.awaitClients()
			theirs.await(isis, 0)
			ours.relaunch("zebra")
		}
	})
}
