package paths

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

func TestWhichLinksHaveOneSender(t *testing.T) {
	for _, c := range []struct {
		kind, addresses string
		want            bool
	}{
		{"gre", "10.0.0.1/24", true},
		{"ppp", "10.0.0.1/24", true},
		{"tun", "10.0.0.1/30", true},
		{"wireguard", "10.0.0.3/31", true},
		{"tun", "10.0.0.1/24", false},
		{"wireguard", "10.0.0.1/29", false},
		{"wireguard", "10.0.0.1/30 10.0.0.5/30", false},
	} {
		h := newFakeHost()
		h.links[tun0].Kind = c.kind
		h.flushAddresses(tun0)
		h.addAddresses(tun0, strings.Fields(c.addresses)...)
		if got := resolveSession(h, singleHop("10.0.0.2", "tun0"), Route{}); got.PointToPoint != c.want {
			t.Errorf("%+v gives %+v", c, got)
		}
	}
}

func TestAVRFThatIsDownEndsItsSessions(t *testing.T) {
	h := newFakeHost()
	h.links[red].Enabled = false
	for _, s := range []hal.Session{
		singleHop("192.0.2.2", "eth2"), inVRF(singleHop("192.0.2.2", ""), "red"), inVRF(multihop(remote4), "red"),
	} {
		if got := resolveSession(h, s, Route{}); got.Fault != hal.LinkDown || got.Detail != "VRF red is down" {
			t.Errorf("%v gives %+v", s.Path, got)
		}
	}
}

func TestATemporaryAddressIsNoSource(t *testing.T) {
	h := newFakeHost()
	h.addAddresses(eth0, "2001:db8::abcd/64")
	h.addresses[len(h.addresses)-1].Temporary = true
	h.routes[fakeRoute{dst: addr("2001:db8::2")}] = platform.Hop{Link: eth0, Source: addr("2001:db8::abcd")}
	h.route(remote6, eth0, "fd00::2", "2001:db8::abcd")
	for _, s := range []hal.Session{
		singleHop("2001:db8::2", ""), multihop(remote6), byGateway(remote6, "fd00::2", ""),
	} {
		if got := resolveSession(h, s, Route{}); got.Local != addr("2001:db8::1") {
			t.Errorf("%v gives %+v", s.Path, got)
		}
	}
}

func (r *rig) expectNeighbor(when string, s hal.Session, want string) {
	r.Helper()
	if got := r.routeOf(s); got.neighbor().Addr != addr(want) {
		r.Errorf("%s the route is %+v, and should be by %s", when, got, want)
	}
}

func TestANamedInterfaceAsksThePeerBeforeItsRouter(t *testing.T) {
	withRig(t, func(r *rig) {
		peer := platform.NeighborKey{Link: eth1, Addr: addr(remote4)}
		r.change(func(h *fakeHost) { h.route(remote4, eth1, "192.0.3.2", "192.0.3.1") })
		s := singleHop(remote4, "eth1")
		r.program(s, wire.Down)
		r.expectNeighbor("at first", s, remote4)
		r.change(func(h *fakeHost) { h.unanswered[peer] = true })
		r.expectNeighbor("without an answer", s, "192.0.3.2")

		r.program(s, wire.Up)
		r.change(func(h *fakeHost) { delete(h.unanswered, peer) })
		r.expectNeighbor("while it is Up", s, "192.0.3.2")
		r.program(s, wire.Down)
		r.expectNeighbor("once it is Down", s, remote4)
	})
}

func TestASessionThatIsUpDoesNotFollowTheDefaultRouteAway(t *testing.T) {
	withRig(t, func(r *rig) {
		s := singleHop("192.0.2.2", "")
		r.program(s, wire.Up)
		for range 2 {
			r.change(func(h *fakeHost) {
				h.flushAddresses(eth0)
				h.route("192.0.2.2", eth1, "192.0.3.2", "192.0.3.1")
			})
		}
		r.expectReport(hal.NoRoute)
	})
}

func TestAPeerWhoseAddressTheHostTakes(t *testing.T) {
	withRig(t, func(r *rig) {
		s := singleHop("192.0.2.2", "eth0")
		r.program(s, wire.Up)
		taken := platform.Address{Link: lo, Addr: s.Path.Peer, Subnet: netip.PrefixFrom(s.Path.Peer, 32)}
		news := platform.Changes{Addresses: true, Itemized: true, ChangedAddresses: []platform.Address{taken}}
		r.announce(news, func(h *fakeHost) { h.addresses = append(h.addresses, taken) })
		r.expectReport(hal.NoRoute)
		r.announce(news, func(h *fakeHost) { h.flushAddresses(lo) })
		r.expectReport(hal.NoFault)
	})
}

func TestALostRouteIsLookedForWithoutNews(t *testing.T) {
	withRig(t, func(r *rig) {
		gateway := platform.NeighborKey{Link: eth1, Addr: addr("fe80::2")}
		addRoute := func(h *fakeHost) { h.route(remote6, eth1, "fe80::2", "2001:db8:1::1") }
		r.change(addRoute)
		s := multihop(remote6)
		r.program(s, wire.Down)
		r.change(func(h *fakeHost) {
			delete(h.neighbors, gateway)
			clear(h.routes)
		})
		r.expectReport(hal.NoRoute)
		time.Sleep(time.Minute)
		r.announce(platform.Changes{}, func(h *fakeHost) {
			if asked := len(h.solicited); asked < 50 || h.solicited[asked-1] != gateway {
				t.Errorf("the gateway is not asked for: %v", h.solicited)
			}
			h.neighbors[gateway] = platform.Neighbor{MAC: macOf(eth1, "fe80::2")}
			addRoute(h)
		})
		time.Sleep(solicitInterval)
		r.expectReport(hal.NoFault)
	})
}

func TestASessionThatIsTakenOverGoesOnByItsRouter(t *testing.T) {
	for _, iface := range []string{"", "eth1"} {
		withRig(t, func(r *rig) {
			r.change(func(h *fakeHost) { h.route(remote4, eth1, "192.0.3.2", "192.0.3.1") })
			s := singleHop(remote4, iface)
			r.program(s, wire.Up)
			r.expectNeighbor("after a move", s, "192.0.3.2")

			hint := Route{Key: r.routeOf(s).Key, Link: eth1, FoundLink: eth1}
			s.Packet.State = wire.Up
			if err := errors.Join(r.table.Remove(s.ID()), r.table.Restore(s, 0, hint)); err != nil {
				t.Fatal(err)
			}
			r.expectNeighbor("after a restart", s, "192.0.3.2")
		})
	}
}

func TestAMemberOfAnotherBoxsLAGNeedsNoAddress(t *testing.T) {
	s := singleHop("198.18.0.2", "eth0")
	s.Path.Member = "eth0"
	s.Path.Local = netip.MustParseAddr("198.18.0.1")
	got := resolveSession(newFakeHost(), s, Route{})
	isMicro := got.PeerMAC == microMAC && got.Key.Port == hal.PortMicro
	if got.Fault != hal.NoFault || !isMicro || got.Local != s.Path.Local {
		t.Errorf("the route is %+v", got)
	}
}
