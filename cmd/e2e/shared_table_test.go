package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// In these tests another program has routes with our prefixes.

// twoUplinks adds eth1, and starts a peer that answers on both links in both families.
func (r *rig) twoUplinks() (second *lab.Cable) {
	r.Helper()
	second = r.link("eth1", 1)
	r.must(r.near.AddAddresses("eth1", "2001:db8:3::1/64"), r.far.AddAddresses("eth1", "2001:db8:3::2/64"))
	r.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: 192.0.3.1}, {peer: '2001:db8::1'}, {peer: '2001:db8:3::1'}]")
	return second
}

const (
	second4 = "192.0.3.2"
	second6 = "2001:db8:3::2"
)

// awaitOutputOf waits until a command on the near host prints all of parts.
func (r *rig) awaitOutputOf(command string, parts ...string) {
	r.Helper()
	r.eventually(fmt.Sprintf("%s to print %q", command, parts), func() bool {
		out := r.run(r.near, command)
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) })
	})
}

// awaitShown waits until show routes has a text so many times. That may be wrapped.
func (a daemon) awaitShown(text string, count int) {
	a.r.Helper()
	a.r.eventually(fmt.Sprintf("%q %d times in show routes", text, count), func() bool {
		return strings.Count(a.ctl("show", "routes"), text) == count
	})
}

func TestAnotherProgramsRoutesWithOurKeysAreUntouched(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		const theirs4, theirs6 = "192.0.3.77", "2001:db8:3::77"
		second := r.twoUplinks()
		a := r.agent(timers + `routes:
  - {prefix: default, via: 192.0.2.2}
  - {prefix: default, via: 192.0.3.2}
  - {prefix: default, via: "2001:db8::2"}
  - {prefix: default, via: "2001:db8:3::2"}`)
		awaitBoth := func(ipv4, ipv6 []string) {
			r.Helper()
			r.awaitRoute("default", ipv4...)
			r.eventually(fmt.Sprint("::/0 to go via ", ipv6), func() bool {
				return slices.Equal(slices.Sorted(slices.Values(r.gateways("::/0"))),
					slices.Sorted(slices.Values(ipv6)))
			})
		}
		awaitBoth([]string{far4, second4}, []string{far6, second6})
		r.run(r.near, "ip route prepend default via "+theirs4,
			"ip -6 route append default via "+theirs6+" proto static")
		a.awaitShown("shadowed by default via "+theirs4, 2)
		changes := r.monitorRoutes()

		r.must(r.cable.Cut())
		awaitBoth([]string{theirs4, second4}, []string{theirs6, second6})
		r.must(second.Cut())
		awaitBoth([]string{theirs4}, []string{theirs6})
		r.must(r.cable.Mend(), second.Mend())
		awaitBoth([]string{theirs4, far4, second4}, []string{theirs6, far6, second6})

		// Our IPv6 next hops are now listed as part of their route.
		a.stop(syscall.SIGUSR2)
		r.must(r.cable.Cut())
		a.start()
		awaitBoth([]string{theirs4, second4}, []string{theirs6, second6})
		a.stop(syscall.SIGKILL)
		r.must(r.start(r.near, a.Command("--cleanup")).Wait())
		awaitBoth([]string{theirs4}, []string{theirs6})
		for change := range strings.Lines(changes()) {
			if strings.HasPrefix(change, "Deleted") &&
				(strings.Contains(change, theirs4) || strings.Contains(change, theirs6)) {
				r.Errorf("their route was touched: %s", change)
			}
		}
	})
}

func TestARouteThatIsBeatenSaysSo(t *testing.T) {
	r := newRig(t, "software")
	r.twoUplinks()
	r.run(r.near, "ip route add default via 192.0.2.2 proto dhcp",
		"ip -6 route add default via 2001:db8::2 proto ra expires 1800")
	a := r.agent(timers + `routes:
  - {prefix: default, via: 192.0.2.2, metric: 10}
  - {prefix: default, via: 192.0.3.2, metric: 20}
  - {prefix: default, via: "2001:db8::2"}`)
	a.steady("")
	a.awaitShown("yes, but shadowed by default via 192.0.2.2 dev eth0 metric 0", 2)
	a.awaitShown("no: shadowed by default via 2001:db8::2 dev eth0 metric 1024", 1)
	r.awaitOutput(a.Process, "shadowed by default via 192.0.2.2", "give it a metric above 20")
	r.contains(r.run(r.near, "ip -6 route show default"), "expires")

	r.run(r.near, "ip route add default via 192.0.2.2 metric 21", "ip route del default metric 0 proto dhcp",
		"ip -6 route del default proto ra")
	a.awaitShown("shadowed", 0)
	r.awaitOutputOf("ip -6 route show default", "proto 181")
}

func TestDeadRoutesGoBesideAStormOfChanges(t *testing.T) {
	const routes = 4000
	r := newRig(t, "ebpf")
	r.twoUplinks()
	var config, storm strings.Builder
	for i := range routes {
		fmt.Fprintf(&config, "  - {prefix: '2001:db8:8:%x::/64', via: '%s'}\n", 2*i, far6)
		fmt.Fprintf(&storm, "route add 2001:db8:8:%x::/64 dev eth1\n", 2*i+1)
	}
	batch := r.write(r.dir()+"/batch", storm.String()+strings.ReplaceAll(storm.String(), "add", "del"))
	awaitCount := func(want int) {
		r.Helper()
		r.eventually(fmt.Sprint(want, " routes"), func() bool { return len(r.gateways("root ::/0 proto 181")) == want })
	}
	a := r.agent(timers + "routes:\n" + config.String())
	awaitCount(routes)
	a.stop(syscall.SIGUSR2)
	r.must(r.cable.Cut())
	other := r.start(r.near, exec.Command("sh", "-c", `while ip -6 -batch "$0"; do :; done`, batch))
	a.start().await("", down)
	a.awaitShown("no: its session is down", routes)
	other.Kill()
	awaitCount(0)
}

func TestARouteUsesTheLinkThatItsSessionTests(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		// Both links face the gateway, which is only on the second.
		second := labtest.Cable(r, r.near, r.far, "eth1")
		r.run(r.far, "ip address flush dev eth0")
		r.must(r.near.AddAddresses("eth1", near4+"/24"), r.far.AddAddresses("eth1", far4+"/24"),
			r.far.AddAddresses("lo", "198.51.100.2/32"), r.cable.SetCarrier(false))
		r.peer(timers + "sessions: [{peer: 192.0.2.1, local: 198.51.100.2, multihop: true}]")
		r.run(r.near, "sysctl net.ipv4.conf.all.rp_filter=0",
			"sysctl net.ipv4.conf.eth0.rp_filter=0 net.ipv4.conf.eth1.rp_filter=0")
		r.agent(timers + `
sessions: [{name: far, peer: 198.51.100.2, multihop: true}]
routes:
  - {prefix: 203.0.113.0/24, via: 192.0.2.2, session: far}
  - {prefix: 10.9.0.0/16, via: 192.0.2.2, bfd: false}`)
		awaitLink := func(name string) {
			r.Helper()
			r.awaitOutputOf("ip route show proto 181",
				"203.0.113.0/24 via 192.0.2.2 dev "+name, "10.9.0.0/16 via 192.0.2.2 dev "+name)
		}
		awaitLink("eth1")

		// The subnet moves, and its old link keeps an address, and so its routes.
		r.must(r.near.AddAddresses("eth1", "10.7.0.1/24"), r.far.AddAddresses("eth0", far4+"/24"),
			r.cable.SetCarrier(true), second.Cut())
		r.run(r.near, "ip address del 192.0.2.1/24 dev eth1")
		r.run(r.far, "ip address flush dev eth1")
		awaitLink("eth0")
	})
}

func TestTheKeysOfARoute(t *testing.T) {
	r := newRig(t, "software")
	r.twoUplinks()
	labtest.Tunnel(r, r.near, r.far, "tun0")
	const config = timers + `
profiles: [{name: tolerant, multiplier: 9, dscp: af41}]
routes:
  - {prefix: 10.1.0.0/16, via: 192.0.2.2, weight: 3, src: 192.0.3.1, profile: tolerant, on-stop: keep}
  - {prefix: 10.1.0.0/16, via: 192.0.3.2}
  - {prefix: "2001:db8:9::/48", via: "2001:db8::2", weight: 4, src: "2001:db8:3::1"}
  - {prefix: "2001:db8:9::/48", via: "2001:db8:3::2"}
  - {prefix: 10.2.0.0/16, via: 203.0.113.9, interface: eth1, onlink: true, bfd: false}
  - {prefix: 10.3.0.0/16, interface: tun0, bfd: false}
  - {prefix: "2001:db8:7::/48", interface: tun0, bfd: false}
  - {prefix: default, via: 192.0.3.2, metric: 10}`
	a := r.agent(config)
	r.awaitOutputOf("ip route show proto 181", "10.1.0.0/16 src 192.0.3.1", "via 192.0.2.2 dev eth0 weight 3",
		"via 192.0.3.2 dev eth1 weight 1", "via 203.0.113.9 dev eth1 onlink", "10.3.0.0/16 dev tun0 scope link")
	r.awaitOutputOf("ip -6 route show proto 181", "via 2001:db8::2 dev eth0 weight 4",
		"via 2001:db8:3::2 dev eth1 weight 1", "2001:db8:7::/48 dev tun0")
	if s := a.steady(far4); s.GetConfigured().GetMultiplier() != 9 || s.GetDscp() != 34 {
		t.Errorf("the profile does not apply to %v", s)
	}

	// The old metric outlasts the sessions' new start.
	r.awaitRoute("default", second4)
	changes := r.monitorRoutes()
	a.stop(syscall.SIGKILL)
	r.must(a.Configure(strings.Replace(config, "metric: 10", "metric: 0", 1)))
	a.start().awaitUsable()
	r.eventually("the old route to go", func() bool { return len(r.gateways("default metric 10")) == 0 })
	if got := changes(); !strings.HasPrefix(got, "default via") || strings.Count(got, "\n") != 2 {
		t.Errorf("the default route did:\n%s", got)
	}

	a.stop(syscall.SIGTERM)
	left := r.run(r.near, "ip route show table all proto 181")
	if strings.TrimSpace(left) != "10.1.0.0/16 via 192.0.2.2 dev eth0 src 192.0.3.1" {
		t.Errorf("the stop has left:\n%s", left)
	}
}
