package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// These tests have the ebpf HAL share its interfaces with other programs.

const bypassed = "not being received in the kernel"

// everyKindBack is the far end of everyKind.
var everyKindBack = strings.NewReplacer(
	".2}", ".1}", "::2", "::1", "::1", "::2", "100.2", "100.1", "100.1", "100.2", ", role: passive", "",
).Replace(everyKind)

// pairOfEveryKind starts a, and a peer, with the sessions of everyKind.
func (r *rig) pairOfEveryKind(a daemon) (peer daemon) {
	r.Helper()
	r.loopbacks()
	r.must(a.Configure(timers + everyKind))
	a.start()
	peer = r.peer(timers + everyKindBack)
	a.steady("")
	peer.steady("")
	return peer
}

// acceptAll puts a classic filter that accepts every packet at priority 1.
func (r *rig) acceptAll(name string) {
	r.Helper()
	r.run(r.near, "tc qdisc replace dev "+name+" clsact")
	r.must(r.start(r.near, exec.Command("tc", "filter", "replace", "dev", name, "ingress", "prio", "1", "handle", "1",
		"bpf", "da", "bytecode", "1,6 0 0 0")).Wait())
}

// shape has a filter of the given parent and priority redirect all that arrives to ifb0.
func (r *rig) shape(name, parent string, priority int) {
	r.Helper()
	r.run(r.near, "ip link add ifb0 up type ifb", fmt.Sprintf(
		"tc filter add dev %s parent %s prio %d protocol all u32 match u32 0 0 action mirred egress redirect dev ifb0",
		name, parent, priority))
}

func (a daemon) awaitBypassed(want bool) {
	a.r.Helper()
	a.awaitThat("", fmt.Sprint("in ebpf, with bypassed ", want), func(s *api.Session) bool {
		return s.GetHal() == "ebpf" && strings.Contains(s.GetHalReason(), bypassed) == want
	})
}

// expectUndisturbed checks that no session has flapped, a few detection times from now.
func expectUndisturbed(a, peer daemon) {
	a.r.Helper()
	a.outlast()
	a.neverFlapped("")
	peer.neverFlapped("")
}

// expectOffloaded checks that sessions need no agent, and have never flapped.
func expectOffloaded(a, peer daemon) {
	a.r.Helper()
	a.awaitBypassed(false)
	a.r.must(a.Signal(syscall.SIGSTOP))
	peer.outlast()
	a.r.must(a.Signal(syscall.SIGCONT))
	a.neverFlapped("")
	peer.neverFlapped("")
}

func TestBesideAContainerNetwork(t *testing.T) {
	r := newRigAttaching(t, "tcx")
	r.attachInFront("eth0", tcxPass)
	a, peer := r.pair("")
	expectOffloaded(a, peer)

	r.run(r.near, "ip link add pod up type veth peer name inside", "ip address add 10.0.0.1/32 dev pod",
		"ip link add uplink up type bridge")
	r.awaitFront("uplink")
	if programs := r.ingress(r.near, "pod"); len(programs) > 0 {
		t.Errorf("a pod's interface has %v", programs)
	}

	// It starts again, and this time takes every interface.
	for _, name := range []string{"eth0", "bfd-pacer0", "bfd-pacer1"} {
		r.attachInFront(name, tcxPass)
	}
	r.awaitFront("eth0")
	r.awaitFront("bfd-pacer1")
	r.attachInFront("bfd-pacer1", tcxDrop)
	r.awaitFront("bfd-pacer1")
	r.attachInFront("eth0", tcxNext) // which no packet gives away
	r.awaitFront("eth0")
	expectOffloaded(a, peer)

	a.stop(syscall.SIGTERM)
	r.expectClean(r.near)
	if left := r.ingress(r.near, "eth0"); len(left) != 3 {
		t.Errorf("of the neighbour's three programs, these are left: %v", left)
	}
}

func TestWhatIsNotOursGoesOnToOtherPrograms(t *testing.T) {
	attachingBothWays(t, func(r *rig, _ string) {
		a, peer := r.pair("")
		r.run(r.near, "tc qdisc replace dev eth0 clsact")
		r.shape("eth0", "ffff:fff2", 0xc000)
		redirected := func() uint64 { return r.device(r.near, "ifb0").Attrs().Statistics.TxPackets }
		before := redirected()
		const datagrams = 100
		for range datagrams {
			r.sendFromFar(near4+":9", 64, []byte("x"))
		}
		r.eventually("the datagrams to be shaped", func() bool { return redirected() >= before+datagrams })
		expectUndisturbed(a, peer)
	})
}

func TestAFilterThatAcceptsAllComesLater(t *testing.T) {
	attachingBothWays(t, func(r *rig, _ string) {
		a, peer := r.pair("")
		for _, name := range []string{"eth0", "bfd-pacer1"} {
			r.acceptAll(name)
			r.awaitFront(name)
		}
		expectOffloaded(a, peer)
		a.stop(syscall.SIGTERM)
		if left := r.ingress(r.near, "eth0"); len(left) != 1 || left[0].ours() {
			r.Errorf("these filters are left: %v", left)
		}
	})
}

func TestAShaperComesFirst(t *testing.T) {
	attachingBothWays(t, func(r *rig, way string) {
		r.run(r.near, "tc qdisc add dev eth0 handle ffff: ingress")
		r.shape("eth0", "ffff:", 1)
		before := r.ingress(r.near, "eth0")
		a, peer := r.pair("")
		if way == "tcx" {
			expectOffloaded(a, peer)
		} else {
			a.awaitBypassed(true) // no classic filter can get before it
			expectUndisturbed(a, peer)
		}
		a.stop(syscall.SIGTERM)
		r.expectClean(r.near)
		if after := r.ingress(r.near, "eth0"); len(after) == 0 || !slices.Equal(after, before) {
			r.Errorf("the filters were %v, and are %v", before, after)
		}
	})
}

func TestAShaperComesLater(t *testing.T) {
	attachingBothWays(t, func(r *rig, way string) {
		a, peer := r.pair("")
		priority := 1
		if way == "classic" {
			// An interface has room for one such qdisc, so ours has to go. It must
			// not be back before the shaper's is there.
			r.run(r.near, "tc qdisc del dev eth0 clsact")
			priority = 10
		}
		r.run(r.near, "tc qdisc add dev eth0 handle ffff: ingress")
		r.shape("eth0", "ffff:", priority)
		r.awaitFront("eth0")
		expectOffloaded(a, peer)
	})
}

func TestAFightForTheFrontEnds(t *testing.T) {
	r := newRigAttaching(t, "tcx")
	a, peer := r.pair("")
	leave := r.attachInFront("eth0", tcxPass)
	for range 3 {
		r.awaitFront("eth0")
		leave()
		leave = r.attachInFront("eth0", tcxPass)
	}
	r.awaitOutput(a.Process, "insists on running first")
	a.awaitBypassed(true)
	expectUndisturbed(a, peer)
	if programs := r.ingress(r.near, "eth0"); programs[0].ours() {
		t.Errorf("the programs are %v", programs)
	}
	leave()
	expectOffloaded(a, peer)
}

func TestAPlannedRestartBehindAProgramThatKeepsTakingTheFront(t *testing.T) {
	r := newRigAttaching(t, "tcx")
	signed := fmt.Sprintf(signedTimers, 7)
	a := r.agent(signed + toFar)
	peer := r.peer(signed + toNear)
	a.steady("")
	leave := func() {}
	takeFront := func() {
		leave()
		leave = r.attachInFront("eth0", tcxPass)
	}
	restart := func(meanwhile func()) {
		a.stop(syscall.SIGUSR2)
		meanwhile()
		peer.outlast()
		a = a.start()
	}

	// It strikes while no agent runs, and then until the agent yields.
	takeFront()
	r.awaitFront("eth0")
	restart(takeFront)
	for range 4 {
		r.awaitFront("eth0")
		takeFront()
	}
	a.awaitBypassed(true)
	restart(func() {})
	expectUndisturbed(a, peer)
	if lost := a.session(far4).GetCounters().GetLost(); lost != 0 {
		t.Errorf("%d packets count as lost", lost)
	}

	takeFront()
	r.awaitFront("eth0")
	restart(func() { r.must(r.cable.Cut()) })
	if s := a.await(far4, down); !strings.Contains(fmt.Sprint(s.GetHistory()), "600ms") {
		t.Errorf("the failure is %v", s.GetHistory())
	}
}

func TestARemovedTCXProgramReturns(t *testing.T) {
	r := newRigAttaching(t, "tcx")
	a, peer := r.pair("")
	for _, name := range []string{"eth0", "bfd-pacer1"} {
		r.detachOurs(name)
		r.awaitFront(name)
	}
	expectOffloaded(a, peer)
	r.awaitOutput(a.Process, "pacer was changed from outside", "filters were removed from outside")
}

// sendFromFar sends one datagram with the given TTL.
func (r *rig) sendFromFar(to string, ttl int, payload []byte) {
	r.Helper()
	var conn net.Conn
	r.must(r.far.Do(func() (err error) {
		conn, err = net.Dial("udp4", to)
		return err
	}))
	r.must(ipv4.NewConn(conn).SetTTL(ttl))
	_, err := conn.Write(payload)
	r.must(err, conn.Close())
}

// downPacket returns what the peer of s would send to end it.
func downPacket(s *api.Session) []byte {
	return wire.Packet{
		State: wire.Down, DetectMult: 3, DesiredMinTx: time.Second, RequiredMinRx: time.Second,
		MyDiscriminator:   wire.Discriminator(s.GetProtocol().GetRemoteDiscriminator()),
		YourDiscriminator: wire.Discriminator(s.GetLocalDiscriminator()),
	}.Append(nil)
}

func TestTheSafetyNet(t *testing.T) {
	r := newRigAttaching(t, "classic")
	a := r.prepare(r.near, "ebpf", "")
	peer := r.pairOfEveryKind(a)
	r.shape("eth0", "ffff:fff2", 1) // our filter has left that priority free
	a.awaitBypassed(true)
	r.contains(a.ctl("show", "session", far4), bypassed, "eth0")

	// What it catches is validated.
	s := a.session(far4)
	otherVersion := downPacket(s)
	otherVersion[0] = 2 << 5
	r.sendFromFar(near4+":3784", 254, downPacket(s))
	r.sendFromFar(near4+":3784", 255, downPacket(s)[:20])
	r.sendFromFar(near4+":3784", 255, otherVersion)
	a.awaitThat(far4, "counting three drops", func(now *api.Session) bool {
		return now.GetCounters().GetDropped() == s.GetCounters().GetDropped()+3
	})
	expectUndisturbed(a, peer)

	r.run(r.near, "tc filter del dev eth0 ingress prio 1")
	expectOffloaded(a, peer)

	// In the net, sessions still fail and come Up.
	r.run(r.near, "ip link del ifb0")
	r.shape("eth0", "ffff:fff2", 1)
	a.awaitBypassed(true)
	r.must(r.cable.Cut())
	a.await("", down)
	r.must(r.cable.Mend())
	a.steady("")
}

func TestAnUpgradeMovesToTCX(t *testing.T) {
	r := newRigAttaching(t, "tcx")
	r.link("eth1", 1) // which has a filter only for the multihop sessions
	guard := []string{"--frr-dplane", "unix:" + r.dir() + "/absent"}
	a := r.prepare(r.near, "ebpf", "", guard...).ofFirstRelease()
	peer := r.pairOfEveryKind(a)
	if tcx, classic := r.ourPrograms(r.near); len(tcx) > 0 || len(classic) == 0 {
		t.Fatalf("the first release has attached %v by tcx, and the filters %v", tcx, classic)
	}
	a.stop(syscall.SIGUSR2)
	a.upgraded().start().steady("")
	r.eventually("the filters and their qdiscs to go", func() bool {
		_, classic := r.ourPrograms(r.near)
		return len(classic) == 0 && strings.Count(r.run(r.near, "tc qdisc"), "clsact") == 1 // the pacer's
	})
	expectOffloaded(a, peer)
	a.stop(syscall.SIGTERM)
	r.expectClean(r.near)
}

func TestAnUpgradeOnAKernelWithoutTCX(t *testing.T) {
	r := newRigAttaching(t, "classic")
	a := r.prepare(r.near, "ebpf", "").ofFirstRelease()
	peer := r.pairOfEveryKind(a)
	old := r.ingress(r.near, "eth0")[0]
	a.stop(syscall.SIGKILL)
	a.upgraded().start().steady("")
	r.awaitUnloaded(old.id)
	expectOffloaded(a, peer)
	a.stop(syscall.SIGTERM)
	r.expectClean(r.near)
}

func TestPastItsLimitTCXGivesWayToClassicFilters(t *testing.T) {
	const (
		links = 70
		limit = 64
	)
	r := newRigAttaching(t, "tcx")
	config := "sessions:\n"
	var commands string
	for i := range links {
		commands += fmt.Sprintf("link add link eth0 name m%d up type macvlan\n", i)
		commands += fmt.Sprintf("address add 10.0.%d.1/24 dev m%[1]d\n", i)
		config += fmt.Sprintf("  - {peer: 10.0.%d.2, interface: m%[1]d}\n", i)
	}
	r.run(r.near, "ip -batch "+r.write(r.dir()+"/links", commands))
	a := r.agent(config)
	for i := range links {
		r.awaitFront(fmt.Sprint("m", i))
	}
	if tcx, _ := r.ourPrograms(r.near); len(tcx) != limit+1 { // and the pacer
		t.Errorf("%d programs are attached by tcx", len(tcx))
	}
	a.stop(syscall.SIGTERM)
	r.expectClean(r.near)
}

func TestCleanupRemovesBothKinds(t *testing.T) {
	attachingBothWays(t, func(r *rig, way string) {
		a, peer := r.pair("", "--frr-dplane", "unix:"+r.dir()+"/absent")
		tcx, classic := r.ourPrograms(r.near)
		if (len(tcx) > 0) != (way == "tcx") || (len(classic) > 0) != (way == "classic") {
			r.Errorf("the agent has attached %v by tcx, and the filters %v", tcx, classic)
		}
		a.stop(syscall.SIGKILL)
		a.Env = slices.DeleteFunc(a.Env, func(v string) bool { return v == classicTC })
		r.must(r.start(r.near, a.Command("--cleanup")).Wait())
		peer.expectShutDown()
		r.expectClean(r.near)
	})
}

// addSecondDoor gives the near host one more interface on the segment of eth0,
// and returns the function that has the far host send to it.
func (r *rig) addSecondDoor(name string) (use func()) {
	r.Helper()
	r.run(r.near, "ip link add link eth0 name "+name+" up type macvlan", "sysctl -w net.ipv4.conf.all.rp_filter=0",
		"sysctl -w net.ipv4.conf."+name+".rp_filter=0", "sysctl -w net.ipv4.conf."+name+".arp_ignore=8")
	mac := r.device(r.near, name).Attrs().HardwareAddr
	return func() {
		for _, address := range []string{near4, near6, "fe80::1"} {
			r.run(r.far, fmt.Sprintf("ip neigh replace %s lladdr %s dev eth0", address, mac))
		}
	}
}

func TestAnotherInterfaceCountsWhileNoAgentRuns(t *testing.T) {
	attachingBothWays(t, func(r *rig, _ string) {
		use := r.addSecondDoor("door")
		a := r.prepare(r.near, "ebpf", "")
		peer := r.pairOfEveryKind(a)
		r.awaitFront("door")
		a.stop(syscall.SIGKILL)
		use()
		peer.outlast()
		peer.neverFlapped("")
		a.start().steady("")
		a.neverFlapped("")
	})
}

func TestAHostWithManyInterfaces(t *testing.T) {
	const pairs = 20 // which makes more than get a program just in case
	r := newRigAttaching(t, "tcx")
	for i := range pairs {
		r.run(r.near, fmt.Sprintf("ip link add a%d type bridge", i), fmt.Sprintf("ip link add b%d type bridge", i))
	}
	use := r.addSecondDoor("door")
	a, peer := r.pair("")
	r.awaitFront("lo")
	a.outlast()
	if programs := r.ingress(r.near, "door"); len(programs) > 0 {
		t.Fatalf("the newest of many interfaces has %v", programs)
	}
	use()
	r.awaitFront("door")
	a.stop(syscall.SIGKILL)
	a.start().steady("")
	a.outlast()
	expectOffloaded(a, peer)
	a.stop(syscall.SIGTERM)
	r.expectClean(r.near)
}
