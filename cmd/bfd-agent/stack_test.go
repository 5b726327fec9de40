package main

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests show that sessions meet the fate of the host's own traffic.

const (
	farLoop4 = "198.51.100.2"
	farLoop6 = "2001:db8:1::2"
)

// fourSessions has a single-hop and a multihop session in each family, toward host 1 or 2.
func fourSessions(there int) string {
	return fmt.Sprintf(`sessions:
  - {peer: 192.0.2.%d, interface: eth0}
  - {peer: "2001:db8::%[1]d", interface: eth0}
  - {peer: 198.51.100.%[1]d, local: 198.51.100.%[2]d, multihop: true}
  - {peer: "2001:db8:1::%[1]d", local: "2001:db8:1::%[2]d", multihop: true}
`, there, 3-there)
}

func (r *rig) pairOfFour(defaults string) (a, peer daemon) {
	r.Helper()
	r.loopbacks()
	a = r.agent(defaults + fourSessions(2))
	peer = r.peer(defaults + fourSessions(1))
	a.steady("")
	peer.steady("")
	return a, peer
}

// awaitStack waits until sessions use the stack for that reason, or with none go around it.
func (a daemon) awaitStack(peer, reason string) {
	a.r.Helper()
	a.awaitThat(peer, "on the stack for "+reason, func(s *api.Session) bool {
		if reason == "" {
			return s.GetHostStackReason() == "" && s.GetHal() == a.r.hal
		}
		return strings.Contains(s.GetHostStackReason(), reason) && s.GetHal() == "software"
	})
}

func (a daemon) awaitNotUp(peer string) {
	a.r.Helper()
	a.awaitThat(peer, "not Up", func(s *api.Session) bool { return s.GetState() != up })
}

func TestIPsecPolicyIsNeverBypassed(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pairOfFour(timers)
		// There is no SA, so whatever a policy covers cannot pass.
		r.run(r.near,
			"ip xfrm policy add dst 198.51.100.0/24 dir out tmpl src 192.0.2.1 dst 192.0.2.2 proto esp mode tunnel",
			"ip xfrm policy add src 192.0.2.2 proto udp dport 3784 dir in tmpl proto esp",
			"ip xfrm policy add dst 2001:db8:1::2 proto udp dport 4784 dir out action block",
			"ip xfrm policy add dst 2001:db8::2 proto tcp dir out tmpl proto esp")
		for _, covered := range []string{farLoop4, far4, farLoop6} {
			a.awaitStack(covered, "IPsec")
			a.awaitNotUp(covered)
		}
		peer.await("198.51.100.1", down)
		a.explains(farLoop6, "an IPsec policy blocks them")
		a.awaitStack(far6, "")
		a.neverFlapped(far6)

		r.run(r.near, "ip xfrm policy flush")
		a.awaitStack("", "")
		a.steady("")

		r.run(r.near, "ip xfrm policy add dst 192.0.2.2 proto udp dir out action allow",
			"ip xfrm policy setdefault out block")
		a.awaitStack(farLoop4, "IPsec")
		peer.await("198.51.100.1", down)
		a.awaitStack(far4, "")
		r.run(r.near, "ip xfrm policy setdefault out accept")
		a.awaitStack("", "")
	})
}

func TestAPolicyThatCameWhileNoAgentRan(t *testing.T) {
	r := newRig(t, "auto")
	a, peer := r.pair("")
	a.stop(syscall.SIGUSR2)
	r.run(r.near, "ip xfrm policy add dst 192.0.2.2 dir out tmpl proto esp")
	a.start().awaitStack(far4, "IPsec")
	peer.await(near4, down)
}

func TestMovingToTheStackAndBackFlapsNothing(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, peer := r.pairOfFour(timers)
		// Another program has one session's source port.
		port := a.session(far4).GetProtocol().GetSourcePort()
		var taken net.PacketConn
		r.must(r.near.Do(func() (err error) {
			taken, err = net.ListenPacket("udp4", fmt.Sprint(":", port))
			return err
		}))
		defer taken.Close()

		a.reload(strings.Replace(timers, "}", ", host-stack: true}", 1) + fourSessions(2))
		a.awaitStack("", "host-stack is set")
		r.contains(a.ctl("show", "session", far4), "used, because host-stack is set")
		a.outlast()
		a.reload(timers + fourSessions(2))
		a.awaitStack("", "")

		const optional = "src 192.0.2.2 dst 192.0.2.1 dir in"
		r.run(r.near, "ip xfrm policy add "+optional+" tmpl proto esp level use")
		a.awaitStack(far4, "IPsec")
		r.run(r.near, "ip xfrm policy delete "+optional)
		a.awaitStack(far4, "")
		a.outlast()
		a.neverFlapped("")
		peer.neverFlapped("")
	})
}

func TestAddedDSCPAndHostStackOutlastARestart(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent("")
	a.ctl("add", far4, "--dscp", "0", "--host-stack")
	a.stop(syscall.SIGTERM)
	a.start().awaitStack(far4, "host-stack is set")
	r.contains(a.ctl("show", "session", far4, "--json"), `"dscp": 0`, `"host_stack": true`)
}

func TestTheFirewallSeesHostStackSessions(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedPrograms(r, "nft")
		a, _ := r.pairOfFour(strings.Replace(timers, "}", ", host-stack: true, dscp: 46}", 1))
		for _, hook := range []string{"input", "output"} {
			r.run(r.near, "nft add table inet test",
				"nft add chain inet test c { type filter hook "+hook+" priority 0 ; }",
				"nft add rule inet test c udp dport { 3784, 4784 } ip dscp 46 drop",
				"nft add rule inet test c udp dport { 3784, 4784 } ip6 dscp 46 drop")
			a.awaitNotUp("")
			if hook == "output" {
				a.explains("", "the firewall")
			}
			r.run(r.near, "nft delete table inet test")
			a.await("", up)
		}
	})
}

func TestRulesSeeTheWholePacket(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.loopbacks()
		a := r.agent("defaults: {dscp: 4}\n" + fourSessions(2))
		for _, peer := range []string{farLoop4, farLoop6} {
			ip := "ip -4 "
			if peer == farLoop6 {
				ip = "ip -6 "
			}
			a.explains(peer, "Nothing has been received")
			r.run(r.near, ip+"route add unreachable default table 7", ip+"rule add ipproto tcp table 7",
				ip+"rule add dport 53 table 7", ip+"rule add uidrange 4000-5000 table 7")
			s := a.session(peer)
			for _, selector := range []string{
				"ipproto udp dport 4784", fmt.Sprint("sport ", s.GetProtocol().GetSourcePort()), "tos 0x10",
				"from " + s.GetLocal(), "uidrange 0-0",
			} {
				r.run(r.near, ip+"rule add "+selector+" table 7")
				a.explains(peer, "no route")
				r.run(r.near, ip+"rule delete "+selector+" table 7")
				a.explains(peer, "Nothing has been received")
			}
		}
	})
}

func TestAPeerThatStopsAnsweringARP(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a, _ := r.pair("")
		// The peer never asks for us, which would give its MAC away.
		ours := a.session(far4).GetProtocol().GetLocalMac()
		r.run(r.far, "ip neigh replace 192.0.2.1 dev eth0 nud permanent lladdr "+ours)
		r.run(r.near, "sysctl net.ipv4.neigh.eth0.retrans_time_ms=100", "ip neigh flush all")
		r.eventually("the peer to be resolved again", func() bool {
			return strings.Contains(r.run(r.near, "ip neigh show "+far4), "REACHABLE")
		})
		a.neverFlapped(far4)

		r.run(r.far, "sysctl net.ipv4.conf.eth0.arp_ignore=8")
		r.run(r.near, "ip neigh flush all")
		a.await(far4, down)
		a.explains(far4, "does not answer ARP")
		r.run(r.far, "sysctl net.ipv4.conf.eth0.arp_ignore=0")
		a.await(far4, up)
	})
}

func TestPacketsCountOnAnyInterface(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.run(r.near, "ip link add other link eth0 address 02:00:00:00:00:07 up type macvlan",
			"sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.other.rp_filter=2",
			"sysctl net.ipv4.conf.other.arp_ignore=1", "ip address add 10.7.0.1/32 dev other")
		a, peer := r.pair("")
		r.run(r.far, "ip neigh replace 192.0.2.1 dev eth0 nud permanent lladdr 02:00:00:00:00:07")
		peer.awaitThat(near4, "sending to the other MAC", func(s *api.Session) bool {
			return s.GetProtocol().GetPeerMac() == "02:00:00:00:00:07"
		})
		a.outlast()
		a.neverFlapped("")
	})
}

func TestAPeerBehindAnOnlinkRoute(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.must(r.far.AddAddresses("eth0", "203.0.113.2/32"))
		r.run(r.near, "ip route add 203.0.113.2 via 203.0.113.2 dev eth0 onlink")
		a := r.agent(timers + `routes:
  - {prefix: 10.1.0.0/16, via: 203.0.113.2}
  - {prefix: 10.2.0.0/16, via: 203.0.113.2, bfd: false}`)
		r.peer(timers + "sessions: [{peer: 192.0.2.1, local: 203.0.113.2, interface: eth0}]")
		a.await("", up)
		r.awaitRoute("10.1.0.0/16", "203.0.113.2")
		r.awaitRoute("10.2.0.0/16", "203.0.113.2")
	})
}

func TestTheSourceIsTheKernels(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.must(r.near.AddAddresses("eth0", "2001:db8::99/64", "192.0.2.99/24"))
		r.run(r.near, "ip address change 2001:db8::1/64 dev eth0 nodad preferred_lft 0")
		a := r.agent("sessions: [{peer: 192.0.2.2}, {peer: '2001:db8::2'}]")
		awaitSource := func(peer, source string) {
			r.Helper()
			a.awaitThat(peer, "from "+source, func(s *api.Session) bool { return s.GetLocal() == source })
		}
		awaitSource(far4, near4)
		awaitSource(far6, "2001:db8::99")
		r.run(r.near, "ip route add 192.0.2.2 dev eth0 src 192.0.2.99",
			"ip address change 2001:db8::1/64 dev eth0 nodad preferred_lft forever",
			"ip address change 2001:db8::99/64 dev eth0 nodad preferred_lft 0")
		awaitSource(far4, "192.0.2.99")
		awaitSource(far6, near6)
	})
}

func TestIPv4RoutesWithIPv6NextHops(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent(timers + `routes:
  - {prefix: 10.1.0.0/16, via: "fe80::2", interface: eth0, local: "fe80::1"}
  - {prefix: 10.2.0.0/16, via: "2001:db8::2"}
  - {prefix: 10.2.0.0/16, via: 192.0.2.2, bfd: false}`)
	r.peer(timers + `sessions: [{peer: "fe80::1%eth0", local: "fe80::2"}, {peer: "2001:db8::1"}]`)
	awaitVias := func(want int) {
		r.Helper()
		r.eventually(fmt.Sprint(want, " IPv6 next hops"), func() bool {
			routes := r.run(r.near, "ip -4 route")
			return strings.Count(routes, "via inet6") == want && strings.Contains(routes, "via 192.0.2.2")
		})
	}
	awaitVias(2)
	r.run(r.near, "ip route del 10.1.0.0/16")
	awaitVias(2)
	// The next agent has to read the routes to withdraw them.
	a.Kill()
	r.must(r.cable.Cut())
	a.start()
	awaitVias(0)
}

// No route leads to the peer until the session is Up, so the stack has to be told the way.
func TestAHostStackSessionTestsItsNextHop(t *testing.T) {
	r := newRig(t, "software")
	r.must(r.far.AddAddresses("lo", farLoop4+"/32", farLoop6+"/128"))
	r.run(r.near, "sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.eth0.rp_filter=0")
	a := r.agent(timers + `sessions:
  - {name: four, peer: 198.51.100.2, multihop: true, host-stack: true}
  - {name: six, peer: "2001:db8:1::2", multihop: true, host-stack: true}
routes:
  - {prefix: 198.51.100.0/24, via: 192.0.2.2, session: four}
  - {prefix: "2001:db8:1::/48", via: "2001:db8::2", session: six}`)
	r.peer(timers + `sessions:
  - {peer: 192.0.2.1, local: 198.51.100.2, multihop: true}
  - {peer: "2001:db8::1", local: "2001:db8:1::2", multihop: true}`)
	a.await("", up)
	a.awaitStack("", "host-stack is set")
}

func TestOnlyCapNetRaw(t *testing.T) {
	r := newRig(t, "auto")
	labtest.NeedPrograms(t, "setpriv")
	r.loopbacks()
	r.peer(strings.Replace(timers, "}", ", role: passive}", 1) + fourSessions(1))
	a := r.prepare(r.near, "auto", timers+fourSessions(2))
	a.Process = r.start(r.near,
		exec.Command("setpriv", append([]string{"--bounding-set=-all,+net_raw"}, a.Command().Args...)...))
	r.awaitOutput(a.Process, "ready")
	a.steady("")
	a.awaitStack("", "CAP_NET_ADMIN")
}
