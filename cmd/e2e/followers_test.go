package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests show on the real kernel what the model in package agent takes for granted.

const (
	farPrefix = "203.0.113.0/24"
	routeFar  = "routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2}]\n"
)

// monitorRoutes returns a function that gives the changes to farPrefix and to the default
// route since this call, one on each line. Call that once.
func (r *rig) monitorRoutes() func() string {
	r.Helper()
	monitor := r.start(r.near, exec.Command("ip", "-oneline", "monitor", "route"))
	// Once a marker shows, the monitor listens and has printed all that came before.
	flush := func() {
		r.Helper()
		seen := len(monitor.Output())
		r.eventually("the monitor", func() bool {
			r.run(r.near, "ip route add blackhole 10.255.0.0/16", "ip route del blackhole 10.255.0.0/16")
			return strings.Contains(monitor.Output()[seen:], "Deleted blackhole")
		})
	}
	flush()
	return func() (changes string) {
		flush()
		monitor.Kill()
		for line := range strings.Lines(monitor.Output()) {
			if strings.Contains(line, farPrefix) || strings.Contains(line, "default") {
				changes += line
			}
		}
		return changes
	}
}

func (r *rig) expectNoChange(changes func() string) {
	r.Helper()
	if got := changes(); got != "" {
		r.Errorf("the routes changed:\n%s", got)
	}
}

func (a daemon) awaitVerdict(peer string, verdict api.Verdict) {
	a.r.Helper()
	a.awaitThat(peer, verdict.String(), func(s *api.Session) bool { return s.GetVerdict() == verdict })
}

func TestMendingATypoGivesOneSessionAndTheRoute(t *testing.T) {
	r := newRig(t, "software")
	a := r.agent(timers + routeFar + "sessions: [{peer: 192.0.2.2, interface: eht0}]")
	r.peer(timers + toNear)
	r.awaitRoute(farPrefix, far4)
	a.reload(timers + routeFar + toFar)
	if all := a.sessions(far4); len(all) != 1 || len(all[0].GetClients()) != 2 {
		t.Errorf("the sessions are %v", all)
	}
	a.neverFlapped(far4)
}

func TestARouteUnderAdminDownFollowsItsNextHop(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const prefix6 = "2001:db8:9::/48"
		a := r.agent(timers + `routes:
  - {prefix: 203.0.113.0/24, via: 192.0.2.2}
  - {prefix: "2001:db8:9::/48", via: "2001:db8::2"}
  - {prefix: 10.1.0.0/16, via: 192.0.2.2, on-admin-down: keep}
  - {prefix: 10.2.0.0/16, via: 192.0.2.2, on-admin-down: withdraw}
rules: [{priority: 100, table: 7, peer: 192.0.2.2}]`)
		peer := r.peer(timers + `sessions: [{peer: 192.0.2.1}, {peer: "2001:db8::1"}]`)
		awaitProbed := func(present bool) {
			r.Helper()
			r.eventually("the routes and the rule to follow their next hop", func() bool {
				return (len(r.gateways(farPrefix)) > 0) == present && (len(r.gateways(prefix6)) > 0) == present &&
					strings.Contains(r.run(r.near, "ip rule"), "lookup 7") == present
			})
		}
		a.steady("")
		awaitProbed(true)

		changes := r.monitorRoutes()
		peer.stop(syscall.SIGTERM)
		r.awaitRoute("10.2.0.0/16")
		a.stop(syscall.SIGUSR2)
		a.start().awaitVerdict("", api.Verdict_VERDICT_SHUT_DOWN)
		r.run(r.near, "ip neigh flush all")
		time.Sleep(6 * time.Second) // longer than a new session has to come Up
		r.expectNoChange(changes)

		r.must(r.cable.Cut())
		awaitProbed(false)
		a.stop(syscall.SIGKILL)
		a.start()
		r.must(r.cable.Mend())
		awaitProbed(true)
		r.must(r.cable.SetCarrier(false))
		awaitProbed(false)
		r.awaitRoute("10.1.0.0/16", far4)
	})
}

func TestAPathThatDiedWhileNoAgentRanIsNeverUsed(t *testing.T) {
	t.Parallel()
	for name, abandoned := range map[string]bool{"just now": false, "after the orphan-timeout": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "ebpf")
			dir := r.dir()
			log := filepath.Join(dir, "log")
			hook := r.write(filepath.Join(dir, "hook"), "#!/bin/sh\necho $BFD_STATE >>"+log+"\n")
			ran := func() string {
				out, _ := os.ReadFile(log)
				return strings.Join(strings.Fields(string(out)), " ")
			}
			// The next agent starts well within this detection time.
			const slow = "defaults: {tx: 100ms, rx: 100ms, multiplier: 30}\n"
			a := r.agent(slow + routeFar + "orphan-timeout: 2s\nhooks: [{command: [" + hook + "], peer: 192.0.2.2}]")
			peer := r.peer(slow + toNear)
			a.steady(far4)
			r.eventually("the hook", func() bool { return ran() == "up" })

			a.stop(syscall.SIGKILL)
			if abandoned {
				peer.expectShutDown()
			}
			r.must(r.cable.Cut(), r.near.SetUp("eth0", false), r.near.SetUp("eth0", true))
			changes := r.monitorRoutes()
			a.start()
			r.eventually("the hook", func() bool { return strings.HasSuffix(ran(), "down") })
			if ran() != "up down" {
				t.Errorf("the hook ran for %s", ran())
			}
			r.expectNoChange(changes)
		})
	}
}

func TestOnlyTheRuleThatFailedGoes(t *testing.T) {
	r := newRig(t, "software")
	cable := r.link("eth1", 1)
	narrow := []string{"from: 10.7.0.0/16", "to: 10.8.0.0/16", "iif: eth0", "oif: eth0", "fwmark: 5"}
	file := timers + "rules:\n"
	for _, selector := range narrow {
		file += "  - {priority: 100, table: 7, peer: 192.0.2.2, " + selector + "}\n"
	}
	awaitRules := func(count int) (rules string) {
		r.eventually("the rules", func() bool {
			rules = r.run(r.near, "ip rule")
			return strings.Count(rules, "lookup 7") == count
		})
		return rules
	}
	a := r.agent(file)
	r.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]")
	before := awaitRules(len(narrow))
	a.reload(file + "  - {priority: 100, table: 7, peer: 192.0.3.2}\n")
	awaitRules(len(narrow) + 1)
	r.must(cable.Cut())
	r.eventually("only the narrow rules to remain", func() bool { return r.run(r.near, "ip rule") == before })
}

func TestAHopThatLostItsAddressHoldsUpNoOther(t *testing.T) {
	r := newRig(t, "software")
	r.link("eth1", 1)
	r.link("eth2", 2)
	r.pair(`routes:
  - {prefix: 203.0.113.0/24, via: 192.0.2.2}
  - {prefix: 203.0.113.0/24, via: 192.0.3.2, interface: eth1, bfd: false}
  - {prefix: 203.0.113.0/24, via: 192.0.4.2, interface: eth2, bfd: false}`)
	r.awaitRoute(farPrefix, far4, "192.0.3.2", "192.0.4.2")
	r.run(r.near, "ip address flush dev eth1")
	r.must(r.cable.Cut())
	r.awaitRoute(farPrefix, "192.0.4.2")
	r.must(r.cable.Mend())
	r.eventually("the watched hop to return", func() bool { return len(r.gateways(farPrefix)) == 2 })
	r.must(r.near.AddAddresses("eth1", "192.0.3.1/24"))
	r.eventually("the other hop to return", func() bool { return len(r.gateways(farPrefix)) == 3 })
}

// uplink joins the two hosts through a router, which it returns.
func (r *rig) uplink(name, n string) *lab.Host {
	r.Helper()
	g := labtest.Host(r)
	r.must(lab.Join(r.near, name, g, "near"), lab.Join(r.far, name, g, "far"))
	r.must(r.near.AddAddresses(name, "10.0."+n+".1/24"), g.AddAddresses("near", "10.0."+n+".2/24"))
	r.must(r.far.AddAddresses(name, "10.1."+n+".1/24"), g.AddAddresses("far", "10.1."+n+".2/24"))
	r.run(g, "sysctl net.ipv4.ip_forward=1", "ip route add 198.51.100.9 via 10.1."+n+".1")
	r.run(r.far, "ip route add 10.0."+n+".0/24 via 10.1."+n+".2")
	return g
}

func TestASessionIsTestedThroughTheRouteThatFollowsIt(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedPrograms(r, "sysctl")
		primary := r.uplink("wan1", "1")
		r.uplink("wan2", "2")
		r.must(r.far.AddAddresses("lo", "198.51.100.9/32"))
		a := r.agent(timers + `sessions: [{name: provider, peer: 198.51.100.9, multihop: true}]
routes:
  - {prefix: 0.0.0.0/0, via: 10.0.1.2, session: provider, metric: 10}
  - {prefix: 0.0.0.0/0, via: 10.0.2.2, metric: 20, bfd: false}`)
		// The far end would answer by either uplink.
		r.peer(timers + `sessions:
  - {peer: 10.0.1.1, local: 198.51.100.9, multihop: true}
  - {peer: 10.0.2.1, local: 198.51.100.9, multihop: true}`)
		a.steady("provider")
		r.awaitRoute("default", "10.0.1.2", "10.0.2.2")

		r.run(primary, "ip route replace blackhole 198.51.100.9")
		r.awaitRoute("default", "10.0.2.2")
		changes := r.monitorRoutes()
		sent := a.session("provider").GetCounters().GetSent()
		a.awaitThat("provider", "still trying", func(s *api.Session) bool { return s.GetCounters().GetSent() > sent+3 })
		r.expectNoChange(changes)
		r.run(primary, "ip route replace 198.51.100.9 via 10.1.1.1")
		r.awaitRoute("default", "10.0.1.2", "10.0.2.2")
	})
}

func TestALostGoodbyeIsNoFailure(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		labtest.NeedPrograms(r, "nft")
		a, peer := r.pair("")
		// Of the packets whose state is AdminDown, this drops the first.
		r.run(r.far, "nft add table netdev t",
			"nft add chain netdev t c { type filter hook ingress device eth0 priority 0 ; }",
			"nft add rule netdev t c udp dport 3784 @th,72,2 0 numgen inc mod 1000 0 counter drop")
		a.stop(syscall.SIGTERM)
		if s := peer.await(near4, down); s.GetFailures() != 0 {
			r.Errorf("the peer has %v", s)
		}
		r.contains(r.run(r.far, "nft list ruleset"), "packets 1 ")
	})
}
