package e2e

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// awaitBackend waits until a session has heard its peer in the named backend.
func (a daemon) awaitBackend(peer, backend string) {
	a.r.Helper()
	a.awaitThat(peer, "in "+backend, func(s *api.Session) bool { return s.GetHal() == backend })
	a.outlast()
}

func TestASessionMovesWithItsAuthentication(t *testing.T) {
	const config = timers + "sessions: [{peer: %s, interface: eth0, host-stack: %v, " +
		"auth: {type: meticulous-keyed-sha1, key-id: 7, secret: sesame}}]\n"
	r := newRig(t, "auto")
	a := r.agent(fmt.Sprintf(config, far4, false))
	peer := r.peer(fmt.Sprintf(config, near4, false))
	a.steady(far4)
	a.awaitBackend(far4, "ebpf")
	for _, backend := range []string{"software", "ebpf"} {
		before := a.session(far4).GetCounters()
		a.reload(fmt.Sprintf(config, far4, backend == "software"))
		if now := a.session(far4).GetCounters(); now.GetReceived() < before.GetReceived() {
			t.Errorf("the counters were %v, and are %v", before, now)
		}
		a.awaitBackend(far4, backend)
		peer.outlast()
		a.neverFlapped(far4)
		peer.neverFlapped(near4)
	}
	r.contains(a.ctl("show", "backends"), "ebpf      1", "software  0")

	a.stop(syscall.SIGKILL)
	peer.outlast()
	a.start().awaitBackend(far4, "ebpf")
	a.neverFlapped(far4)
	peer.neverFlapped(near4)
}

func TestASessionMovesWithItsRoute(t *testing.T) {
	const (
		config = timers + "sessions: [{peer: 198.51.100.%d, local: 198.51.100.%d, multihop: true}]\n"
		beyond = "198.51.100.2"
	)
	r := newRig(t, "auto")
	r.loopbacks()
	labtest.Tunnel(r, r.near, r.far, "tun0")
	r.must(r.near.SetUp("tun0", true), r.far.SetUp("tun0", true))
	// The kernel's programs do not serve a link without ARP, where frames go to one's own address.
	r.must(lab.Join(r.near, "eth1", r.far, "eth1"))
	for _, host := range []*lab.Host{r.near, r.far} {
		r.run(host, "ip link set eth1 arp off address 02:00:00:00:00:01")
	}
	a := r.agent(fmt.Sprintf(config, 2, 1))
	peer := r.peer(fmt.Sprintf(config, 1, 2))
	a.steady(beyond)
	for _, step := range []struct{ route, backend string }{
		{"dev eth1", "software"}, {"dev tun0", "ebpf"}, {"via " + far4, "ebpf"},
	} {
		r.run(r.near, "ip route replace "+beyond+" "+step.route)
		a.awaitBackend(beyond, step.backend)
		a.neverFlapped("")
		peer.neverFlapped("")
	}
}
