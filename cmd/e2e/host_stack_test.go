package e2e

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
