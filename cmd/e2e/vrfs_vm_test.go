//go:build vm

package e2e

import (
	"fmt"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// These tests need a kernel with VRFs, VLANs, bonds and teams. make test-vm boots
// one, on an emulated processor that is slow.
const slowTimers = "defaults: {tx: 200ms, rx: 200ms, multiplier: 15}\n"

func TestVRFsAndVLANsInVM(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		var agents []daemon
		for i, host := range []*lab.Host{r.near, r.far} {
			here := 1 + i
			there := 2 - i
			sessions := "sessions:\n"
			routes := "routes:\n"
			for table, vrf := range map[int]string{10: "red", 20: "blue"} {
				vlan := fmt.Sprintf("eth0.%d", table)
				r.run(host, fmt.Sprintf("ip link add %s up type vrf table %d", vrf, table),
					fmt.Sprintf("ip link add %s link eth0 master %s up type vlan id %d", vlan, vrf, table))
				r.must(host.AddAddresses(vlan, fmt.Sprintf("192.0.2.%d/24", here),
					fmt.Sprintf("2001:db8::%d/64", here)),
					host.AddAddresses(vrf, fmt.Sprintf("198.51.100.%d/32", here),
						fmt.Sprintf("2001:db8:1::%d/128", here)))
				r.run(host, fmt.Sprintf("ip route add 198.51.100.%d via 192.0.2.%[1]d vrf %s", there, vrf),
					fmt.Sprintf("ip route add 2001:db8:1::%d via 2001:db8::%[1]d vrf %s", there, vrf))
				sessions += fmt.Sprintf(`  - {peer: 192.0.2.%d, vrf: %s}
  - {peer: "2001:db8::%[1]d", interface: %[3]s}
  - {peer: 198.51.100.%[1]d, local: 198.51.100.%[4]d, multihop: true, vrf: %[2]s}
  - {peer: "2001:db8:1::%[1]d", local: "2001:db8:1::%[4]d", multihop: true, vrf: %[2]s}
`, there, vrf, vlan, here)
				routes += fmt.Sprintf("  - {prefix: 203.0.113.0/24, via: 192.0.2.%d, vrf: %s}\n", there, vrf)
			}
			sessions += fmt.Sprintf("  - {peer: 192.0.2.%d, interface: eth0}\n", there)
			agents = append(agents, r.prepare(host, r.hal, slowTimers+sessions+routes).start())
		}
		a := agents[0]
		a.steady("")
		if len(a.sessions("")) != 9 {
			r.Fatalf("the sessions are %v", a.sessions(""))
		}
		r.awaitRoute("203.0.113.0/24 table 10", far4)
		r.awaitRoute("203.0.113.0/24 table 20", far4)
		r.awaitRoute("203.0.113.0/24")

		r.run(r.far, "ip link set eth0.10 down")
		a.awaitThat("", "Down in red alone", func(s *api.Session) bool {
			if s.GetVrf() == "red" {
				return s.GetState() == down
			}
			return s.GetState() == up && s.GetUps() == 1 && s.GetHal() == r.hal
		})
		r.awaitRoute("203.0.113.0/24 table 10")
		r.awaitRoute("203.0.113.0/24 table 20", far4)
	})
}

func TestAVRFThatIsNewAndThenDownInVM(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		a := r.agent(slowTimers + "interfaces: [{name: eth0, unsolicited: {from: [192.0.2.0/24]}}]")
		r.run(r.near, "ip link add red up type vrf table 10", "ip link set eth0 master red")
		r.peer(slowTimers + toNear)
		if s := a.steady(far4); s.GetVrf() != "red" {
			r.Errorf("the session is %v", s)
		}
		r.run(r.near, "ip link set red down")
		r.awaitOutput(a.Process, `from=up to=down reason="VRF red is down"`)
		r.run(r.near, "ip link set red up")
		a.await(far4, up)
	})
}
