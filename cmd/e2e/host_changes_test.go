package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func (a daemon) explains(peer, why string) {
	a.r.Helper()
	a.awaitThat(peer, "explained by "+why, func(s *api.Session) bool {
		return strings.Contains(s.GetExplanation(), why)
	})
}

// twoLinks has the usual session, and one on eth1 that does not exist yet.
const twoLinks = timers + "sessions: [{peer: 192.0.2.%d, interface: eth0}, {peer: 192.0.3.%[1]d, interface: eth1}]\n"

func TestTheNetworkChanges(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const moving = "192.0.3.2"
		a := r.agent(fmt.Sprintf(twoLinks, 2))
		peer := r.peer(fmt.Sprintf(twoLinks, 1))
		a.explains(moving, "no interface eth1")
		cable := labtest.Cable(r, r.near, r.far, "eth1")
		a.explains(moving, "unresolved")
		r.must(r.near.AddAddresses("eth1", "192.0.3.1/24"))
		r.must(r.far.AddAddresses("eth1", moving+"/24"))
		a.steady("")

		r.run(r.near, "ip neigh flush all")
		a.outlast()
		a.neverFlapped("")

		r.must(cable.SetCarrier(false))
		if s := a.await(moving, down); s.GetProtocol().GetDiagnostic() != "path-down" {
			r.Errorf("the loss of carrier was left to the detection time: %v", s)
		}
		r.must(cable.SetCarrier(true))
		a.steady("")

		r.run(r.far, "ip link set eth1 address 02:00:00:00:00:02")
		r.run(r.near, "ip link set eth1 address 02:00:00:00:00:01")
		a.awaitThat(moving, "Up with the new MACs", func(s *api.Session) bool {
			return s.GetState() == up && s.GetProtocol().GetPeerMac() == "02:00:00:00:00:02" &&
				s.GetProtocol().GetLocalMac() == "02:00:00:00:00:01"
		})

		r.run(r.near, "ip address del 192.0.3.1/24 dev eth1")
		peer.await("192.0.3.1", down)
		r.run(r.near, "ip address add 192.0.3.1/24 dev eth1")
		a.steady("")

		r.run(r.near, "ip link del eth1")
		r.run(r.far, "ip link del eth1")
		a.explains(moving, "no interface eth1")
		r.link("eth1", 1)
		a.steady("")
		a.neverFlapped(far4)
		peer.neverFlapped(near4)
	})
}

func TestMultihopFollowsANexthopObject(t *testing.T) {
	r := newRig(t, "software")
	r.run(r.near, "ip nexthop add id 1 via 192.0.2.2 dev eth0", "ip route add 198.51.100.2 nhid 1")
	a := r.agent("sessions: [{peer: 198.51.100.2, multihop: true}]")
	a.explains("", "Nothing has been received")
	r.run(r.near, "ip nexthop del id 1")
	a.explains("", "no route")
}

func TestNetlinkOverflow(t *testing.T) {
	r := newRig(t, "ebpf")
	a := r.agent(fmt.Sprintf(twoLinks, 2))
	r.peer(fmt.Sprintf(twoLinks, 1))
	a.steady(far4)
	r.must(a.Signal(syscall.SIGSTOP))
	var batch strings.Builder
	for i := range 15000 {
		fmt.Fprintf(&batch, "neigh replace 192.0.2.99 lladdr 02:00:00:00:%02x:%02x dev eth0\n", i>>8, i&255)
	}
	r.run(r.near, "ip -batch "+r.write(r.dir()+"/batch", batch.String()))
	r.link("eth1", 1)
	overflowed := false
	for line := range strings.Lines(r.run(r.near, "cat /proc/thread-self/net/netlink")) {
		drops := strings.Fields(line)[8]
		overflowed = overflowed || drops != "0" && drops != "Drops"
	}
	r.must(a.Signal(syscall.SIGCONT))
	if !overflowed {
		t.Fatal("no netlink socket overflowed")
	}
	a.steady("")
	a.neverFlapped(far4)
}

func TestTheSameAddressesOnManyLinks(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		config := timers + "sessions:\n"
		var cable *lab.Cable
		for _, name := range []string{"eth1", "eth2", "eth3"} {
			cable = labtest.Cable(r, r.near, r.far, name)
			r.must(r.near.AddAddresses(name, "fe80::1/64", "10.0.0.1/24"),
				r.far.AddAddresses(name, "fe80::2/64", "10.0.0.2/24"))
			config += fmt.Sprintf("  - {name: %s, peer: 'fe80::THERE%%%[1]s', local: 'fe80::HERE'}\n"+
				"  - {name: %[1]s-4, peer: 10.0.0.THERE, interface: %[1]s}\n", name)
		}
		a := r.agent(strings.NewReplacer("THERE", "2", "HERE", "1").Replace(config))
		r.peer(strings.NewReplacer("THERE", "1", "HERE", "2").Replace(config))
		a.steady("")
		r.must(cable.Cut())
		a.await("eth3", down)
		a.await("eth3-4", down)
		a.outlast()
		for _, name := range []string{"eth1", "eth2", "eth1-4", "eth2-4"} {
			a.neverFlapped(name)
		}
	})
}

func TestKindsOfInterface(t *testing.T) {
	t.Parallel()
	for _, hal := range []string{"software", "auto"} {
		t.Run(hal, func(t *testing.T) {
			r := newRig(t, hal)
			labtest.Cable(r, r.near, r.far, "port")
			labtest.Tunnel(r, r.near, r.far, "tun0")
			var agents []daemon
			for i, host := range []*lab.Host{r.near, r.far} {
				r.run(host, "ip link add br0 type bridge", "ip link set port master br0",
					"ip link add mv0 link eth0 type macvlan mode bridge",
					fmt.Sprintf("ip link add vx0 type vxlan id 7 dstport 4789 remote 192.0.2.%d", 2-i))
				config := timers + "sessions:\n"
				for n, name := range []string{"br0", "mv0", "vx0", "tun0"} {
					r.must(host.SetUp(name, true), host.AddAddresses(name, fmt.Sprintf("10.0.%d.%d/24", n, 1+i),
						fmt.Sprintf("fd00:%d::%d/64", n, 1+i)))
					config += fmt.Sprintf("  - {peer: 10.0.%d.%d, interface: %s}\n  - {peer: 'fd00:%[1]d::%[2]d'}\n", n,
						2-i, name)
				}
				agents = append(agents, r.prepare(host, hal, config).start())
			}
			agents[0].steady("")
			agents[0].awaitThat("", "on the best HAL", func(s *api.Session) bool {
				return (s.GetHal() == "ebpf") == (hal == "auto")
			})
		})
	}
}

func TestEbpfRefusesVisibly(t *testing.T) {
	r := newRig(t, "ebpf")
	r.run(r.near, "ip link set eth0 arp off")
	a := r.agent(toFar)
	a.explains(far4, "not plain Ethernet or a layer 3 tunnel, is not supported by the ebpf HAL")
}
