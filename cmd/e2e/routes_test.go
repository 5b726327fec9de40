package e2e

import (
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

var gateway = regexp.MustCompile(`via (\S+)`)

func (r *rig) gateways(selector string) (all []string) {
	r.Helper()
	family := "-4"
	if strings.Contains(selector, ":") {
		family = "-6"
	}
	out, _ := r.near.Run("ip " + family + " route show " + selector) // a table that is empty is an error
	for _, match := range gateway.FindAllStringSubmatch(out, -1) {
		all = append(all, match[1])
	}
	return all
}

// awaitRoute waits until the routes that ip selects have these next hops.
func (r *rig) awaitRoute(selector string, via ...string) {
	r.Helper()
	r.eventually(selector+" to go via "+strings.Join(via, " and "), func() bool {
		return slices.Equal(r.gateways(selector), via)
	})
}

func TestStaticRoutes(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const other = "192.0.3.2"
		r.link("eth1", 1)
		r.run(r.near, "ip route add 10.9.0.0/16 via 192.0.2.77")
		a := r.agent(timers + `
sessions: [{name: second, peer: 192.0.3.2}]
routes:
  - {prefix: 10.1.0.0/16, via: 192.0.2.2, metric: 10}
  - {prefix: 10.1.0.0/16, session: second, metric: 20}
  - {prefix: 10.2.0.0/16, via: 192.0.2.2, table: 7}
  - {prefix: 10.2.0.0/16, via: 192.0.3.2, table: 7}
  - {prefix: "2001:db8:9::/48", via: "fe80::2", interface: eth0, local: "fe80::1"}
  - {prefix: 10.9.0.0/16, via: 192.0.2.2}
rules:
  - {priority: 100, from: 10.7.0.0/16, table: 7, peer: 192.0.2.2}
`)
		r.awaitRoute("10.1.0.0/16")
		peer := r.peer(timers +
			`sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}, {peer: "fe80::1%eth0", local: "fe80::2"}]`)
		awaitRule := func(present bool) {
			r.eventually("the rule", func() bool {
				return strings.Contains(r.run(r.near, "ip rule"), "from 10.7.0.0/16 lookup 7") == present
			})
		}
		awaitAll := func() {
			r.awaitRoute("10.1.0.0/16", far4, other)
			r.awaitRoute("10.2.0.0/16 table 7", far4, other)
			r.awaitRoute("2001:db8:9::/48", "fe80::2")
			awaitRule(true)
		}
		awaitAll()
		if s := a.steady(far4); !slices.Equal(s.GetClients(), []string{"route", "rule"}) {
			r.Errorf("the clients are %v", s.GetClients())
		}
		a.steady("")

		r.must(r.cable.Cut())
		r.awaitRoute("10.1.0.0/16", other)
		r.awaitRoute("10.2.0.0/16 table 7", other)
		r.awaitRoute("2001:db8:9::/48")
		awaitRule(false)
		r.must(r.cable.Mend())
		awaitAll()

		peer.ctl("shutdown", near4)
		a.explains(far4, "peer shut")
		r.run(r.near, "ip route del 10.1.0.0/16 metric 10", "ip route flush table 7",
			"ip rule del priority 100", "ip route del 2001:db8:9::/48")
		awaitAll()

		a.stop(syscall.SIGKILL)
		awaitAll()
		a.start().steady(other)
		awaitAll()
		a.stop(syscall.SIGTERM)
		r.expectClean(r.near)
		r.awaitRoute("10.9.0.0/16", "192.0.2.77")
	})
}

func TestALinkThatGoesDownTakesNoOtherRouteAlong(t *testing.T) {
	r := newRig(t, "software")
	r.link("eth1", 1)
	a, _ := r.pair(`routes:
  - {prefix: 10.1.0.0/16, via: 192.0.2.2}
  - {prefix: 10.1.0.0/16, via: 192.0.3.2, metric: 9, bfd: false}
  - {prefix: 10.2.0.0/16, via: 192.0.2.2}
  - {prefix: 10.2.0.0/16, via: 192.0.9.2, bfd: false}
  - {prefix: 10.3.0.0/16, via: 192.0.2.2}
  - {prefix: 10.3.0.0/16, via: 192.0.2.3, bfd: false}
`)
	r.awaitRoute("10.2.0.0/16", far4)
	r.awaitRoute("10.3.0.0/16", far4, "192.0.2.3")
	r.awaitRoute("10.1.0.0/16", far4, "192.0.3.2")
	monitor := r.start(r.near, exec.Command("ip", "monitor", "route"))
	r.must(r.near.SetUp("eth0", false))
	a.await(far4, down)
	r.must(r.near.SetUp("eth0", true))
	r.awaitRoute("10.1.0.0/16", far4, "192.0.3.2")
	r.awaitRoute("10.3.0.0/16", far4, "192.0.2.3")
	if strings.Contains(monitor.Output(), "Deleted 10.1.0.0/16 via 192.0.3.2") {
		t.Errorf("the backup was touched:\n%s", monitor.Output())
	}
	a.stop(syscall.SIGTERM)
	r.expectClean(r.near)
}

func TestHoldDown(t *testing.T) {
	r := newRig(t, "software")
	a, _ := r.pair("routes: [{prefix: 10.1.0.0/16, via: 192.0.2.2, hold-down: 2s}]")
	r.awaitRoute("10.1.0.0/16", far4)
	r.must(r.cable.Cut())
	r.awaitRoute("10.1.0.0/16")
	r.awaitOutput(a.Process, `msg="routes withdrawn" count=1 first=10.1.0.0/16`)
	r.must(r.cable.Mend())
	r.awaitRoute("10.1.0.0/16", far4)
	if s := a.session(far4); s.GetState() != api.State_STATE_UP || time.Since(s.GetSince().AsTime()) < 2*time.Second {
		t.Errorf("the route is back too soon, with the session %v", s)
	}
}

func TestTrafficMovesOffACutPath(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.link("eth1", 1)
		r.must(r.far.AddAddresses("lo", "203.0.113.9/32"))
		a := r.agent(timers +
			"routes: [{prefix: 203.0.113.0/24, via: 192.0.2.2}, {prefix: 203.0.113.0/24, via: 192.0.3.2, metric: 9}]")
		r.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]")
		a.steady("")
		r.awaitRoute("203.0.113.0/24", far4, "192.0.3.2")
		var sender, receiver net.PacketConn
		r.must(r.near.Do(func() (err error) {
			sender, err = net.ListenPacket("udp4", ":0")
			return err
		}))
		r.must(r.far.Do(func() (err error) {
			receiver, err = net.ListenPacket("udp4", ":9")
			return err
		}))
		defer sender.Close()
		defer receiver.Close()
		// The source address shows which path a datagram took.
		arrivesFrom := func(source string) {
			r.eventually("traffic from "+source, func() bool {
				_, _ = sender.WriteTo([]byte("x"), &net.UDPAddr{IP: net.ParseIP("203.0.113.9"), Port: 9})
				r.must(receiver.SetReadDeadline(time.Now().Add(20 * time.Millisecond)))
				_, from, err := receiver.ReadFrom(make([]byte, 1))
				return err == nil && strings.HasPrefix(from.String(), source+":")
			})
		}
		arrivesFrom(near4)
		r.must(r.cable.Cut())
		arrivesFrom("192.0.3.1")
		r.must(r.cable.Mend())
		arrivesFrom(near4)
	})
}
