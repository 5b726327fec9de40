//go:build vm

package e2e

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

func TestZebraInAVRFUnderSystemdInVM(t *testing.T) {
	r := newRig(t, "ebpf")
	for _, host := range []*lab.Host{r.near, r.far} {
		r.run(host, "ip link add red up type vrf table 10", "ip link set eth0 master red")
	}
	ours := r.suite(r.near, installedFRR)
	theirs := r.suite(r.far, installedFRR)
	r.must(os.Chmod(ours.Dir, 0o755)) // as /run/frr is
	a := r.prepare(r.near, "ebpf", "profiles: [{name: test, multiplier: 15}]")
	systemctl := a.systemdWith("--frr-zebra unix:" + ours.Socket() + " --frr-vty unix:" + ours.Dir + "/bfdd.vty" +
		" --metrics-listen 127.0.0.1:9340")

	// The capability is needed.
	dropIn := r.write(a.Dir+"/units/bfd-agent.service.d/less.conf",
		"[Service]\nCapabilityBoundingSet=~CAP_DAC_OVERRIDE\n")
	r.must(systemctl("daemon-reload"), systemctl("start bfd-agent"))
	r.awaitHealth(http.StatusServiceUnavailable, "needs CAP_DAC_OVERRIDE")
	r.must(os.Remove(dropIn), systemctl("daemon-reload"), systemctl("restart bfd-agent"))

	theirs.launch("bfdd", "bfd\n profile test\n  detect-multiplier 10\n")
	inRed := strings.NewReplacer("bgp 65001", "bgp 65001 vrf red", "bgp 65002", "bgp 65002 vrf red")
	theirs.launch("bgpd", inRed.Replace(oneNeighbor(2, 1))+" neighbor 192.0.2.1 passive\n")
	ours.launch("bgpd", inRed.Replace(oneNeighbor(1, 2)))
	peering := adjacency{daemon: "bgpd", command: "show bgp vrf red neighbors", up: established.up}
	ours.await(peering, 1)
	a.awaitClients("frr-bgpd") // though the agent is in another PID namespace
	if s := a.steady(far4); s.GetVrf() != "red" || s.GetHal() != "ebpf" {
		r.Errorf("the session is %v", s)
	}
	ours.await(adjacency{daemon: "bgpd", command: peering.command, up: "Status: Up"}, 1)
	r.awaitHealth(http.StatusOK, "") // so the socket for vtysh is FRR's
	r.contains(ours.ask("bfdd", "show bfd vrf red peers"), "vrf red", "Status: up")

	before := slices.Concat(ours.changes(), theirs.changes())
	r.must(systemctl("restart bfd-agent"))
	a.awaitClients("frr-bgpd")
	a.outlast()
	if after := slices.Concat(ours.changes(), theirs.changes()); !slices.Equal(before, after) {
		r.Errorf("BGP noticed the restart: %q", after)
	}
	r.must(r.cable.Cut())
	ours.await(peering, 0)
}
