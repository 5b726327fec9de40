package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// These tests put the agent in the place of bfdd, with a stock FRR at the far end.

const testProfile = "profiles: [{name: test, " + patientTimers + ", control-plane-independent: true}]\n"

func TestZebraRestartsOfTheAgentAndCuts(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		f := r.fabric(release, testProfile)
		f.unnoticed("a change of their profile", func() {
			f.a.reload(strings.Replace(testProfile, "multiplier: 15", "multiplier: 16", 1))
			f.a.awaitThat("", "changed", func(s *api.Session) bool { return s.GetConfigured().GetMultiplier() == 16 })
		})
		f.unnoticed("an upgrade", func() {
			f.a.stop(syscall.SIGUSR2)
			f.a.start()
		})
		f.unnoticed("a crash", func() {
			f.a.stop(syscall.SIGKILL)
			time.Sleep(2 * patientDetection)
			f.a.start()
		})
		f.cutIsSeen()
		f.mend()

		f.a.stop(syscall.SIGKILL)
		f.cut()
		time.Sleep(patientDetection + 200*time.Millisecond)
		started := time.Now()
		f.a.start()
		f.awaitDown(started, "the start of an agent that missed the cut")
		f.mend()

		f.unnoticed("that the peer shut BFD down, and then had none", func() {
			f.theirs.configure("bfdd", "bfd", "profile test", "shutdown")
			f.a.await("", down)
			f.ours.await(adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "Status: Admin Down"}, 4)
			f.theirs.end("bfdd", syscall.SIGKILL)
			f.a.outlast()
			f.a.stop(syscall.SIGUSR2)
			f.a.start()
			time.Sleep(6 * time.Second) // longer than a session is given to come Up
		})
	})
}

func TestZebraAnUpgradeInSoftware(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		r.hal = "software"
		f := r.fabric(release, testProfile)
		f.unnoticed("an upgrade", func() {
			f.a.stop(syscall.SIGUSR2)
			time.Sleep(patientDetection + 500*time.Millisecond)
			f.a.start()
		})
		f.cutIsSeen()
	})
}

func TestZebraRestartsAndUsersLeave(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		const shortGrace = "defaults: {" + patientTimers + "}\nclient-grace: 1s\n"
		f := r.fabric(release, shortGrace)
		r.contains(f.a.Output(), "unknown profile", "profile=test")
		f.unnoticed("that a static session came and went", func() {
			f.a.reload(shortGrace + toFar)
			r.contains(strings.Join(f.a.session(far4).GetClients(), " "), "frr-bgpd frr-ospfd static")
			f.a.reload(shortGrace)
		})
		f.unnoticed("that one user of a session left", func() {
			f.ours.configure("ospfd", "interface eth0", "no ip ospf bfd")
			f.adjacencies = slices.DeleteFunc(f.adjacencies, func(a adjacency) bool { return a.daemon == "ospfd" })
			f.clients[slices.Index(f.clients, "frr-bgpd frr-ospfd")] = "frr-bgpd"
			if release != installedFRR {
				f.ours.configure("mgmtd", "no ip route 198.18.0.0/24 192.0.3.2")
			}
		})
		before := f.a.sessions("")
		f.unnoticed("a restart of zebra", func() {
			f.ours.end("zebra", syscall.SIGKILL)
			r.awaitHealth(http.StatusServiceUnavailable, "zebra is out of reach")
			time.Sleep(3 * time.Second) // longer than client-grace
			f.ours.relaunch("zebra")
			r.awaitHealth(http.StatusOK, "")
			f.awaitReturn()
		})
		for i, s := range f.a.sessions("") {
			if s.GetLocalDiscriminator() != before[i].GetLocalDiscriminator() || s.GetUps() != before[i].GetUps() {
				r.Errorf("a session did not outlast zebra: %v", s)
			}
		}
		f.cutIsSeen()
	})
}

func (r *rig) awaitHealth(status int, text string) {
	r.Helper()
	r.eventually(fmt.Sprintf("health %d with %q", status, text), func() bool {
		got, body := r.get(healthURL)
		return got == status && strings.Contains(body, text)
	})
}

func oneNeighbor(self, other int) string {
	return fmt.Sprintf(frrLog+"router bgp 6500%d\n bgp log-neighbor-changes\n no bgp ebgp-requires-policy\n"+
		" neighbor 192.0.2.%d remote-as external\n"+
		" neighbor 192.0.2.%[2]d timers connect 1\n"+
		" neighbor 192.0.2.%[2]d bfd profile test\n", self, other)
}

var established = adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "BGP state = Established"}

// The far end's BFD is an agent here, which counts failures apart from AdminDown.
func TestZebraWhenBGPComesAndGoes(t *testing.T) {
	onBothFRRs(t, func(r *rig, release string) {
		ours := r.suite(r.near, release)
		theirs := r.suite(r.far, release)
		a := ours.agent(testProfile + "client-grace: 5s\n")
		theirs.launch("bgpd", oneNeighbor(2, 1))
		ours.launch("bgpd", "debug bgp bfd\n"+oneNeighbor(1, 2))
		ours.await(established, 1)

		// The peer has no BFD.
		before := ours.changes()
		ours.await(adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "Status: Down"}, 1)
		peer := r.prepare(r.far, "ebpf", testProfile+"sessions: [{peer: 192.0.2.1, profile: test}]").start()
		peer.steady(near4)
		r.awaitOutput(ours.daemons["bgpd"], "(CPI bit yes): Up")
		if after := ours.changes(); !slices.Equal(before, after) {
			r.Errorf("a peer without BFD has reset BGP: %q", after)
		}

		// The peer's C bit goes when its session moves into software.
		peer.reload(testProfile + "sessions: [{peer: 192.0.2.1, profile: test, host-stack: true}]")
		r.awaitOutput(ours.daemons["bgpd"], "(CPI bit no): Up")

		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			ours.end("bgpd", signal)
			ours.relaunch("bgpd")
			ours.await(established, 1)
			ours.await(adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "Status: Up"}, 1)
		}
		peer.neverFlapped("")

		endsWithAdminDown := func() {
			r.Helper()
			a.awaitClients()
			s := peer.await(near4, down)
			if s.GetFailures() != 0 || s.GetProtocol().GetRemoteState() != adminDown {
				r.Errorf("the peer was not told AdminDown: %v", s)
			}
		}
		ours.configure("bgpd", "router bgp 65001", "no neighbor "+far4)
		endsWithAdminDown()
		ours.end("bgpd", syscall.SIGTERM)
		ours.relaunch("bgpd")
		peer.steady(near4)
		ours.end("bgpd", syscall.SIGKILL)
		endsWithAdminDown()

		// Only a bfdd that expects a data plane leaves the ports to the agent.
		r.awaitHealth(http.StatusOK, "")
		bfdd := ours.start("bfdd", "", "--dplaneaddr", "unix:"+ours.Dir+"/dplane.sock")
		r.awaitHealth(http.StatusServiceUnavailable, "bfdd runs beside the agent")
		bfdd.Kill()
		r.awaitHealth(http.StatusOK, "")
		a.stop(syscall.SIGTERM)
		ours.launch("bfdd", "")
		refused := r.start(r.near, a.Command())
		if refused.Wait() == nil {
			r.Error("the agent has run beside bfdd")
		}
		r.contains(refused.Output(), "bfdd runs beside the agent", "bfdd=no")
	})
}

func TestZebraWithPIMAndRIP(t *testing.T) {
	r := newRig(t, "software")
	ours := r.suite(r.near, unpackedFRR)
	theirs := r.suite(r.far, unpackedFRR)
	r.must(r.far.AddAddresses("lo", "203.0.113.1/24"))
	a := ours.agent(testProfile)
	theirs.launch("bfdd", patientProfile)
	for _, s := range []suite{ours, theirs} {
		s.launch("pimd", "interface eth0\n ip pim\n ip pim hello 1 600\n ip pim bfd profile test\n")
		s.launch("mgmtd", "")
		s.launch("ripd", "")
		s.configure("mgmtd", "interface eth0", "ip rip bfd", "ip rip bfd profile test", "exit",
			"router rip", "network eth0", "redistribute connected", "timers basic 5 600 600")
	}
	adjacencies := []adjacency{
		{"pimd", "show ip pim neighbor", far4, 1},
		{"ripd", "show ip rip", staticPrefix, 1}, // ripd 10.3 forgets the route, and leaves it in zebra
	}
	for _, adjacency := range adjacencies {
		ours.await(adjacency, 1)
	}
	a.awaitClients("frr-pimd frr-ripd")
	a.steady(far4)
	r.must(r.cable.Cut())
	for _, adjacency := range adjacencies {
		ours.await(adjacency, 0)
	}
}

// manyAddresses gives one end of the cable an address for each neighbour. The kernel's
// limit on neighbours spans all namespaces, and leaves out only the permanent ones.
func (r *rig) manyAddresses(host, other *lab.Host, self, count int) {
	r.Helper()
	link, err := other.Netlink.LinkByName("eth0")
	r.must(err)
	var batch strings.Builder
	for i := range count {
		fmt.Fprintf(&batch, "address add %v/30 dev eth0\n", nthAddress(i, self))
		fmt.Fprintf(&batch, "neighbor add %v lladdr %v dev eth0\n", nthAddress(i, 3-self), link.Attrs().HardwareAddr)
	}
	file := r.dir() + "/batch"
	r.must(os.WriteFile(file, []byte(batch.String()), 0o600))
	r.must(r.start(host, exec.Command("ip", "-batch", file)).Wait())
}

func nthAddress(i, end int) net.IP { return net.IPv4(10, 0, byte(i/64), byte(i%64*4+end)) }

func manyNeighbors(self, other, count int) string {
	config := fmt.Sprintf(frrLog+`router bgp 6500%d
 bgp router-id 192.0.2.%[1]d
 bgp log-neighbor-changes
 no bgp ebgp-requires-policy
 neighbor all peer-group
 neighbor all remote-as external
 neighbor all timers connect 5
 neighbor all bfd
 neighbor all bfd profile test
`, self)
	for i := range count {
		config += fmt.Sprintf(" neighbor %v peer-group all\n", nthAddress(i, other))
	}
	return config
}

func TestZebraWith500Neighbors(t *testing.T) {
	const count = 500
	onBothFRRs(t, func(r *rig, release string) {
		r.manyAddresses(r.near, r.far, 1, count)
		r.manyAddresses(r.far, r.near, 2, count)
		ours := r.suite(r.near, release)
		theirs := r.suite(r.far, release)
		theirs.launch("bgpd", manyNeighbors(2, 1, count)+" neighbor all passive\n")
		ours.launch("bgpd", manyNeighbors(1, 2, count))
		for reached := 50; reached <= count; reached += 50 { // bgpd 8.4 takes long over each
			r.eventually(fmt.Sprint(reached, " peerings"), func() bool {
				time.Sleep(100 * time.Millisecond)
				return len(ours.changes()) >= reached
			})
		}
		ours.await(established, count)
		theirs.await(established, count)

		// BFD comes second, because a stock bfdd says Down when its bgpd replaces a registration.
		a := ours.agent("defaults: {tx: 1s, rx: 500ms, multiplier: 4}\n")
		theirs.launch("bfdd", "bfd\n profile test\n  transmit-interval 900\n  detect-multiplier 8\n")
		clients := slices.Repeat([]string{"frr-bgpd"}, count)
		settle := func() {
			r.Helper()
			a.awaitClients(clients...)
			a.awaitThat("", "usable", func(s *api.Session) bool { return s.GetState() == up && s.GetHal() == "ebpf" })
			ours.await(adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "Status: Up"}, count)
		}
		settle()
		r.awaitStates(theirs, count, "up")
		before := len(ours.changes()) + len(theirs.changes())

		a.stop(syscall.SIGUSR2)
		a.start()
		settle()
		a.stop(syscall.SIGKILL)
		time.Sleep(5 * time.Second) // longer than the peer's detection time
		a.start()
		settle()
		a.awaitUsable()
		r.awaitStates(theirs, count, "up")
		if after := len(ours.changes()) + len(theirs.changes()); before < 2*count || after != before {
			r.Fatalf("the ends logged %d changes of their neighbours before the restarts, and %d in all", before, after)
		}
		r.must(r.cable.Cut())
		a.await("", down)
		ours.await(established, 0)
	})
}
