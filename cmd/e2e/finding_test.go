package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// In these tests the host makes it hard to find a session's path.

func TestAStrangerOnAHubMatchesNoSession(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.Tunnel(r, r.near, r.far, "tun0")
		r.testHub("tun0", timers)
	})
}

// testHub has two spokes speak from the far end of a tunnel.
func (r *rig) testHub(name, timers string) {
	r.must(r.near.SetUp(name, true), r.far.SetUp(name, true),
		r.near.AddAddresses(name, "10.1.0.1/24"), r.far.AddAddresses(name, "10.1.0.2/24", "10.1.0.3/24"))
	ours := timers + "sessions: [{peer: 10.1.0.2}]\n"
	a := r.agent(ours)
	peer := r.peer(timers + "sessions: [{peer: 10.1.0.1, local: 10.1.0.3}]")
	a.explains("10.1.0.2", "Packets that match no session arrive on "+name+" from 10.1.0.3")
	peer.reload(timers + "sessions: [{peer: 10.1.0.1, local: 10.1.0.3}, {peer: 10.1.0.1, local: 10.1.0.2}]")
	a.steady("10.1.0.2")
	a.reload(ours + "interfaces: [{name: " + name + ", unsolicited: {from: [10.1.0.0/24]}}]")
	a.steady("10.1.0.3")
	a.neverFlapped("")
}

func TestAnInterfacesSourceThatIsMissingOrElsewhere(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.link("eth1", 1)
		a := r.agent(timers + aRoute + "interfaces: [{name: eth0, local: 192.0.2.77}]")
		r.peer(timers + "sessions: [{peer: 192.0.2.77}]")
		a.explains(far4, "192.0.2.77 is not an address of this host")
		r.must(r.near.AddAddresses("eth1", "192.0.2.77/24"))
		a.steady(far4)
		r.run(r.near, "ip address del 192.0.2.77/24 dev eth1")
		a.await(far4, down)
		a.outlast()
		if said := strings.Count(a.Output(), "cannot run"); said > 2 {
			r.Errorf("the agent complained %d times", said)
		}
	})
}

func TestMistakesInAPathNameTheirCause(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.link("eth1", 1)
		r.loopbacks()
		a := r.agent(timers + `sessions:
  - {peer: 192.0.2.1}
  - {peer: 198.51.100.1, multihop: true}
  - {peer: "2001:db8::2", local: "2001:db8::7"}
  - {peer: 192.0.2.2, interface: eth1}`)
		r.run(r.far, "sysctl net.ipv4.conf.all.arp_ignore=1")
		r.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]")
		a.explains(near4, "192.0.2.1 is this host's own address")
		a.explains("198.51.100.1", "198.51.100.1 is this host's own address")
		a.explains(far6, "2001:db8::7 is not an address of this host")
		a.explains(far4, "The peer's packets arrive on eth0, and this session is on eth1")
		a.awaitNotUp("")
	})
}

func TestAnIPv6GatewayThatReturns(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.must(r.near.AddAddresses("lo", "2001:db8:1::1/128"), r.far.AddAddresses("lo", "2001:db8:1::2/128"))
		r.run(r.near, "ip -6 route add 2001:db8:1::2 via "+far6,
			"ip -6 route add unreachable default metric 4278198272",
			"sysctl net.ipv6.neigh.eth0.retrans_time_ms=100 net.ipv6.conf.eth0.router_probe_interval=9999")
		// The peer never asks for us, which would tell the kernel that it is back.
		ours := r.device(r.near, "eth0").Attrs().HardwareAddr.String()
		r.run(r.far, "ip -6 route add 2001:db8:1::1 via "+near6, "ip neigh replace 2001:db8::1 dev eth0 lladdr "+ours)
		a := r.agent(timers + "sessions: [{peer: '2001:db8:1::2', local: '2001:db8:1::1', multihop: true}]")
		r.peer(timers + "sessions: [{peer: '2001:db8:1::1', local: '2001:db8:1::2', multihop: true}]")
		a.steady("")
		r.must(r.cable.Cut())
		a.explains("", "there is no route")
		r.must(r.cable.Mend())
		a.await("", up)
	})
}

func TestSingleHopBetweenLoopbacks(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.loopbacks()
		r.run(r.far, "sysctl net.ipv4.conf.all.arp_ignore=1")
		f := r.frr(r.far)
		f.start("bfdd", "bfd\n peer 198.51.100.1 local-address 198.51.100.2\n"+frrTimers+
			" exit\n peer 2001:db8:1::1 local-address 2001:db8:1::2\n"+frrTimers+" exit\n")
		const config = timers + `sessions:
  - {peer: 198.51.100.2, local: 198.51.100.1, host-stack: false}
  - {peer: "2001:db8:1::2", local: "2001:db8:1::1", interface: eth0, host-stack: false}`
		a := r.agent(config)
		a.steady("")
		a.stop(syscall.SIGUSR2)
		a.start().awaitUsable()
		a.reload(strings.ReplaceAll(config, "false", "true"))
		a.awaitStack("", "host-stack")
		a.outlast()
		a.neverFlapped("")
		r.must(r.cable.Cut())
		a.explains("198.51.100.2", "a peer beyond that router needs multihop")
	})
}

func TestTheSourceIsNeverTemporary(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.loopbacks()
		r.run(r.near, "sysctl net.ipv6.conf.eth0.use_tempaddr=2 net.ipv6.conf.eth0.accept_dad=0",
			"ip address del 2001:db8:1::1/128 dev lo", "ip address change 2001:db8::1/64 dev eth0 nodad mngtmpaddr")
		r.eventually("the kernel to prefer a temporary address", func() bool {
			return !strings.Contains(r.run(r.near, "ip route get "+far6), "src "+near6+" ")
		})
		a := r.agent(timers + "sessions: [{peer: '2001:db8::2'}, {peer: '2001:db8:1::2', multihop: true}]")
		a.awaitThat("", "from the stable address", func(s *api.Session) bool { return s.GetLocal() == near6 })
	})
}

func TestAnInterfaceByItsAltname(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const long = "the-uplink-to-the-first-provider"
		a := r.agent(timers + "interfaces: [{name: wan0, multiplier: 7}]\n" +
			"sessions: [{peer: 192.0.2.2, interface: " + long + "}]\n" +
			"routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2, interface: wan0}]")
		r.peer(timers + toNear)
		r.run(r.near, "ip link property add dev eth0 altname wan0 altname "+long)
		r.awaitRoute("203.0.113.0/24", far4)
		a.awaitClients("route static")
		if s := a.steady(""); s.GetInterface() != "eth0" || s.GetConfigured().GetMultiplier() != 7 {
			r.Errorf("the session is %v", s)
		}
	})
}

func TestInATimeNamespace(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedRoot(r)
		labtest.NeedPrograms(r, "unshare")
		peer := r.peer(timers + toNear)
		a := r.prepare(r.near, r.hal, timers+toFar)
		// Each agent has other offsets than the last.
		for _, offset := range []string{"86400", "1957"} {
			cmd := exec.Command("unshare", "--time", "--monotonic", offset, "--boottime", offset+"0", "--fork")
			cmd.Args = append(cmd.Args, a.Command().Args...)
			a.Process = r.start(r.near, cmd)
			r.awaitOutput(a.Process, "msg=ready")
			a.awaitUsable()
			a.outlast()
			children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", a.PID()))
			r.must(err)
			pid, err := strconv.Atoi(strings.TrimSpace(string(children)))
			r.must(err, syscall.Kill(pid, syscall.SIGUSR2), a.Wait())
		}
		peer.neverFlapped("")
	})
}

func TestAStartBesideAStormOfAddresses(t *testing.T) {
	r := newRig(t, "software")
	var lasting, storm strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&lasting, "address add 10.1.%d.%d/32 dev eth0\n", i/250, i%250)
	}
	for i := range 250 {
		fmt.Fprintf(&storm, "address add 10.2.0.%d/32 dev lo\naddress del 10.2.0.%[1]d/32 dev lo\n", i)
	}
	r.run(r.near, "ip -batch "+r.write(r.dir()+"/lasting", lasting.String()))
	batch := r.write(r.dir()+"/storm", storm.String())
	r.start(r.near, exec.Command("sh", "-c", `while ip -batch "$0"; do :; done`, batch))
	a := r.agent(timers + "sessions: [{peer: 192.0.2.2, local: 10.1.11.249}]")
	r.peer(timers + "sessions: [{peer: 10.1.11.249, local: 192.0.2.2, interface: eth0}]")
	a.await("", up)
}

func TestAnInterfacesSourceForAPeerThatRoutesLeadTo(t *testing.T) {
	r := newRig(t, "software")
	r.link("eth1", 1)
	r.loopbacks()
	a := r.agent(timers + "interfaces: [{name: eth0, local: 198.51.100.1}]\nsessions: [{peer: 198.51.100.2}]")
	awaitLink := func(name string) {
		r.Helper()
		a.awaitThat("", "on "+name, func(s *api.Session) bool { return s.GetInterface() == name })
	}
	awaitLink("eth0")
	r.run(r.near, "ip route replace 198.51.100.2 via 192.0.3.2")
	awaitLink("eth1")

	// The source of eth0 now leads away from eth0.
	r.run(r.near, "ip route add 198.51.100.2 via 192.0.3.2 table 7", "ip rule add from 198.51.100.1 table 7",
		"ip route replace 198.51.100.2 via 192.0.2.2")
	same := 0
	r.eventually("the session to come to rest", func() bool {
		same++
		if a.session("").GetInterface() != "eth0" {
			same = 0
		}
		return same == 50
	})
}
