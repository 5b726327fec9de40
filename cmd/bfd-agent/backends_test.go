package main

import (
	"fmt"
	"log/slog"
	"net/netip"
	"syscall"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/remote"
	sonichal "github.com/bfd-agent/bfd-agent/hal/sonic"
	"github.com/bfd-agent/bfd-agent/platform"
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

func TestAHungCardDelaysNobody(t *testing.T) {
	const healthy = "192.0.3.2"
	r := newRig(t, "software")
	c := newChassis(r)
	gnmi := r.gnmi(insecure.NewCredentials(), "unix", c.controller.Socket())
	r.must(c.cards[0].Signal(syscall.SIGSTOP))

	// A hung card goes stale after two or three seconds. Readers who waited a
	// second for it each time would not start a third round before then.
	rounds := 0
	for ; rounds < 5 && !c.controller.session(far4).GetStale(); rounds++ {
		_, err := gnmi.Get(t.Context(), &gpb.GetRequest{Encoding: gpb.Encoding_JSON_IETF})
		r.must(err)
	}
	if rounds < 3 {
		t.Errorf("only %d rounds of reading were answered while the card hung", rounds)
	}

	before := c.controller.session(healthy).GetCounters().GetReceived()
	c.controller.awaitThat(healthy, "counting", func(s *api.Session) bool {
		return s.GetCounters().GetReceived() > before
	})
	c.peer.ctl("shutdown", "192.0.3.1")
	c.controller.await(healthy, down)
	c.awaitStale(far4)
	r.contains(c.controller.ctl("show", "sessions"), far4, healthy)

	r.must(c.cards[0].Signal(syscall.SIGCONT))
	c.controller.steady(far4)
}

// suiteRig returns the rig's link as the conformance suite wants it.
func (r *rig) suiteRig(h hal.HAL, iface string) haltest.Rig {
	return haltest.Rig{
		HAL: h, Interface: iface, Enter: r.far.Do,
		Near: netip.MustParseAddr(near4), Far: netip.MustParseAddr(far4),
	}
}

func TestACardPassesTheAdoptionSuite(t *testing.T) {
	t.Parallel()
	haltest.RunAdopter(t, func(t *testing.T) (haltest.Rig, func() hal.HAL) {
		r := newRig(t, "software")
		addCard, err := remote.PrepareCards([]remote.Card{{Name: "pe1", Address: r.startLoneCard()}})
		r.must(err)
		open := func() hal.HAL {
			chassis := remote.NewChassis(nil, slog.New(slog.DiscardHandler))
			addCard(chassis)
			r.eventually("the card to attach", func() bool { return chassis.Usage()[0].Problem == "" })
			return chassis
		}
		return r.suiteRig(open(), "pe1/eth0"), open
	})
}

// The suite runs in this process, on a real Redis and the simulated orchagent.
func TestSONiCPassesTheAutonomousSuite(t *testing.T) {
	t.Parallel()
	haltest.RunAutonomous(t, func(t *testing.T) (haltest.Rig, func() hal.HAL) {
		s := newSwitch(t, "")
		var network *platform.Network
		s.must(s.near.Do(func() (err error) {
			network, err = platform.OpenNetwork()
			return err
		}))
		t.Cleanup(network.Close)
		databases := s.write(s.a.Dir+"/database_config.json", fmt.Sprintf(`{
			"INSTANCES": {"redis": {"unix_socket_path": %q}},
			"DATABASES": {"APPL_DB": {"id": 0, "instance": "redis"}, "STATE_DB": {"id": 6, "instance": "redis"}}
		}`, s.redisSocket()))
		open := func() hal.HAL {
			options := sonichal.Options{Databases: databases, Grace: time.Minute}
			h, err := sonichal.Open(network, slog.New(slog.DiscardHandler), options)
			s.must(err)
			return h
		}
		return s.suiteRig(open(), "eth0"), open
	})
}
