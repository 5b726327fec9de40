package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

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
				ip+"rule add dport 53 table 7")
			if lab.Privileged() { // a user namespace has no other user
				r.run(r.near, ip+"rule add uidrange 4000-5000 table 7")
			}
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
