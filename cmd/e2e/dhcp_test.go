package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// inPrivate returns a command that has empty directories of its own where dhcpcd keeps its state.
func inPrivate(command string) *exec.Cmd {
	const prepare = "mount -t tmpfs none /run && mount -t tmpfs none /var/lib && mkdir /var/lib/dhcpcd && exec "
	return exec.Command("unshare", "--mount", "sh", "-c", prepare+command)
}

func TestRoutesFollowTheGatewaysOfDHCPAndOfRouterAdvertisements(t *testing.T) {
	r := newRig(t, "auto")
	labtest.NeedPrograms(r, "dnsmasq", "dhcpcd", "unshare")
	r.run(r.near, "ip -4 address flush dev eth0", "sysctl net.ipv6.conf.eth0.accept_ra=2")
	r.must(r.far.AddAddresses("eth0", "192.0.2.3/24"))
	r.peer(timers + "interfaces: [{name: eth0, unsolicited: {from: [0.0.0.0/0, '::/0']}}]")
	serve := func(gateway string) *lab.Process {
		return r.start(r.far, exec.Command("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0",
			"--leasefile-ro", "--no-ping", "--dhcp-authoritative", "--dhcp-range=192.0.2.100,192.0.2.100",
			"--dhcp-option=option:router,"+gateway, "--dhcp-range=2001:db8::,ra-only", "--enable-ra",
			"--ra-param=eth0,4"))
	}
	a := r.agent(timers + `routes:
  - {prefix: default, via: dhcp, interface: eth0, metric: 10}
  - {prefix: "::/0", via: dhcp, interface: eth0, metric: 10}`)
	a.awaitShown("no other program has a default route", 2)

	server := serve(far4)
	client := r.start(r.near, inPrivate("dhcpcd --nobackground --ipv4only --noarp --nodelay --config /dev/null "+
		"--script /bin/true --metric 100 eth0"))
	r.awaitRoute("default proto 181", far4)
	r.awaitOutputOf("ip -6 route show default proto 181", "via fe80:")
	a.steady("")

	a.stop(syscall.SIGUSR2)
	a.start().awaitUsable()
	a.neverFlapped("")

	server.Kill()
	serve("192.0.2.3")
	r.eventually("a lease with the new gateway", func() bool {
		r.must(client.Signal(syscall.SIGUSR1)) // which renews it
		time.Sleep(200 * time.Millisecond)
		return slices.Equal(r.gateways("default metric 100"), []string{"192.0.2.3"})
	})
	r.awaitRoute("default proto 181", "192.0.2.3")
	if old := a.sessions(far4); len(old) != 0 {
		t.Errorf("the old gateway still has %v", old)
	}
	r.must(r.cable.Cut())
	r.awaitRoute("default proto 181")
}

func TestOneFileForEveryNode(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		log := r.dir() + "/hook"
		a := r.agent(timers + `interfaces: [{match: "eth*", multiplier: 7, unsolicited: {from: [0.0.0.0/0]}}]
sessions: [{peer: dhcp, interface: eth0, name: gateway}]
routes: [{prefix: 203.0.113.0/24, session: gateway}]
hooks: [{session: gateway, command: [/bin/sh, -c, 'echo "$BFD_STATE $BFD_PEER." >>` + log + `']}]`)
		a.expectStatus(0, "eth0 has no gateway")
		peer := r.peer(timers + toNear)
		a.steady(far4)
		r.awaitRoute("203.0.113.0/24")

		r.run(r.near, "ip route add default via "+far4)
		r.awaitRoute("203.0.113.0/24", far4)
		a.expectStatus(0, "No problems")
		r.contains(a.ctl("show", "config"), "interface eth*", "dhcp")

		r.link("eth1", 1)
		peer.reload(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}]")
		r.contains(fmt.Sprint(a.steady("192.0.3.2").GetClients()), "unsolicited")
		a.stop(syscall.SIGUSR2)
		a = a.start()
		if s := a.steady("gateway"); s.GetPeer() != far4 || s.GetConfigured().GetMultiplier() != 7 {
			r.Errorf("the session is %v", s)
		}
		a.neverFlapped("")
		peer.neverFlapped("")
		r.contains(a.ctl("shutdown", far4), "gateway")
		r.awaitOutputOf("cat "+log, "down .\nup "+far4+".\n")
		r.awaitOutputOf("cat "+log, "admin-down "+far4)
		r.run(r.near, "ip route del default")
		r.awaitOutputOf("cat "+log, "\ndown "+far4)
	})
}
