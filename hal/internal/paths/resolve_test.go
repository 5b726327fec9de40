package paths

import (
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	remote4 = "198.51.100.9"
	remote6 = "2001:db8:9::9"
)

func inVRF(s hal.Session, vrf string) hal.Session {
	s.Path.VRF = vrf
	return s
}

func from(s hal.Session, local string) hal.Session {
	s.Path.Local = addr(local)
	return s
}

// routedHost reaches both remote peers by eth1.
func routedHost() *fakeHost {
	h := newFakeHost()
	h.route(remote4, eth1, "192.0.3.2", "192.0.3.1")
	h.route(remote6, eth1, "fe80::2", "2001:db8:1::1")
	return h
}

func TestResolution(t *testing.T) {
	for name, test := range map[string]struct {
		session         hal.Session
		link            int
		local, neighbor string
	}{
		"a found link":          {singleHop("192.0.3.2", ""), eth1, "192.0.3.1", "192.0.3.2"},
		"a link-local peer":     {singleHop("fe80::2", "eth1"), eth1, "fe80::1", "fe80::2"},
		"a link in a VRF":       {inVRF(singleHop("192.0.2.2", ""), "red"), eth2, "192.0.2.101", "192.0.2.2"},
		"a router's loopback":   {singleHop(remote4, ""), eth1, "192.0.3.1", "192.0.3.2"},
		"the routes":            {multihop(remote4), eth1, "192.0.3.1", "192.0.3.2"},
		"a gateway":             {byGateway(remote4, "192.0.2.2", ""), eth0, "192.0.2.1", "192.0.2.2"},
		"a given source":        {from(byGateway(remote4, "192.0.2.2", ""), "10.0.0.1"), eth0, "10.0.0.1", "192.0.2.2"},
		"a gateway in a VRF":    {inVRF(byGateway(remote4, "192.0.2.2", ""), "red"), eth2, "192.0.2.101", "192.0.2.2"},
		"the most like source":  {byGateway(remote6, "fd00::2", ""), eth0, "2001:db8::1", "fd00::2"},
		"a link-local gateway":  {byGateway(remote6, "fe80::2", "eth0"), eth0, "2001:db8::1", "fe80::2"},
		"an unnumbered link":    {byGateway("2001:db8:1::9", "fe80::2", "eth1"), eth1, "2001:db8:1::1", "fe80::2"},
		"IPv4 by a v6 gateway":  {byGateway(remote4, "fe80::2", "eth0"), eth0, "192.0.2.1", "fe80::2"},
		"a gateway in a tunnel": {byGateway(remote4, "10.0.0.2", ""), tun0, "10.0.0.1", ""},
	} {
		got := resolveSession(routedHost(), test.session, Route{})
		var mac [6]byte
		if test.neighbor != "" {
			mac = macOf(test.link, test.neighbor)
		}
		if got.Fault != hal.NoFault || got.Link != test.link || got.Local != addr(test.local) || got.PeerMAC != mac {
			t.Errorf("%s: got %+v", name, got)
		}
		if got.Bare != (test.link == tun0) || got.Framed == got.Bare {
			t.Errorf("%s: the link layer is wrong in %+v", name, got)
		}
		if test.session.Path.Multihop && (got.Key.Scope != got.Table || got.Interface != "" || got.PointToPoint) {
			t.Errorf("%s: it does not receive from its peer on any interface: %+v", name, got)
		}
	}
}

func TestFaultsNameTheirCause(t *testing.T) {
	padded := singleHop("192.0.3.2", "")
	padded.PadTo = 1473
	stranger := singleHop("192.0.3.2", "eth1")
	stranger.Path.Member = "eth0"
	h := routedHost()
	h.links[eth0].Carrier = false
	h.links[tun0].Enabled = false
	for _, test := range []struct {
		session hal.Session
		fault   hal.Fault
		detail  string
	}{
		{singleHop("192.0.2.2", "eht0"), hal.NoInterface, "no interface eht0"},
		{singleHop("192.0.2.2", ""), hal.LinkDown, "eth0 has no carrier"},
		{singleHop("10.0.0.2", ""), hal.LinkDown, "tun0 is down"},
		{singleHop("203.0.113.1", ""), hal.NoRoute, "no route to 203.0.113.1"},
		{singleHop("192.0.3.1", ""), hal.NoRoute, "this host's own address"},
		{singleHop("192.0.2.1", "eth1"), hal.NoRoute, "this host's own address"},
		{singleHop("fe80::1", "eth1"), hal.NoRoute, "this host's own address"},
		{multihop("2001:db8:1::1"), hal.NoRoute, "this host's own address"},
		{byGateway("192.0.2.1", "192.0.3.2", ""), hal.NoRoute, "this host's own address"},
		{from(singleHop("192.0.3.2", ""), "192.0.3.7"), hal.NoAddress, "192.0.3.7 is not an address"},
		{from(singleHop("192.0.2.77", "eth1"), "192.0.3.1"), hal.NoNeighbor, "its subnet is on eth0"},
		{singleHop("192.0.3.77", ""), hal.NoNeighbor, "192.0.3.77 on eth1 is unresolved"},
		{singleHop("203.0.113.1", "eth1"), hal.NoAddress, "eth1 has no address"},
		{from(singleHop("192.0.3.2", "eth1"), "192.0.3.7"), hal.NoAddress, "192.0.3.7 is not an address"},
		{inVRF(singleHop("192.0.3.2", "eth1"), "red"), hal.NoInterface, "not in VRF red"},
		{inVRF(multihop(remote4), "blue"), hal.NoInterface, "no VRF blue"},
		{multihop("203.0.113.1"), hal.NoRoute, "no route to 203.0.113.1"},
		{padded, hal.TooBig, "1501 bytes"},
		{stranger, hal.NoInterface, "eth0 is not a member of eth1"},
		{byGateway(remote4, "192.0.2.2", ""), hal.LinkDown, "eth0 has no carrier"},
		{byGateway(remote4, "192.0.2.2", "eht0"), hal.NoInterface, "no interface eht0"},
		{byGateway(remote4, "192.0.2.2", "eth2"), hal.NoInterface, "not in the session's VRF"},
		{byGateway(remote4, "203.0.113.1", ""), hal.NoRoute, "next hop 203.0.113.1"},
		{byGateway(remote4, "192.0.3.77", ""), hal.NoNeighbor, "192.0.3.77 on eth1 is unresolved"},
		{inVRF(byGateway(remote6, "fe80::2", "eth2"), "red"), hal.NoAddress, "no address to reach"},
	} {
		got := resolveSession(h, test.session, Route{})
		if got.Fault != test.fault || !strings.Contains(got.Detail, test.detail) {
			t.Errorf("%v should say %q, and got %+v", test.session.Path, test.detail, got)
		}
	}
}

func TestKeepingTheSourceDoesNotChangeTheHop(t *testing.T) {
	h := routedHost()
	h.routes[fakeRoute{addr(remote4), addr("192.0.3.1")}] = platform.Hop{Link: eth0, Gateway: addr("192.0.2.2")}
	fresh := resolveSession(h, multihop(remote4), Route{})
	held := resolveSession(h, multihop(remote4), fresh)
	if fresh != held || fresh.Link != eth0 {
		t.Errorf("first %+v, and then %+v", fresh, held)
	}
}
