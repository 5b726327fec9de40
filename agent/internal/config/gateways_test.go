package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func TestAllThatFollowsAPeerFromDHCP(t *testing.T) {
	c := parsed(t, `sessions: [{peer: dhcp, interface: wan0, name: isp}, {peer: DHCP, interface: wan1}]
routes: [{prefix: default, session: isp}, {prefix: "2001:db8::/32", session: isp}]
rules: [{priority: 1, table: 1, session: isp}, {priority: 2, table: 2, peer: dhcp, interface: wan0}]
hooks: [{command: [/bin/true], session: isp}, {command: [/bin/true], peer: dhcp, interface: wan0}]`)
	v4 := netip.MustParseAddr("192.0.2.2")
	v6 := netip.MustParseAddr("fe80::2")
	for _, step := range []struct {
		gateways     Gateways
		peer, routes string
	}{
		{Gateways{{"wan0", false}: v4}, "192.0.2.2", "0.0.0.0/0 192.0.2.2@wan0, dhcp@wan0, [wan0 wan1]"},
		{Gateways{{"wan0", true}: v6}, "fe80::2", "::/0 fe80::2@wan0, fe80::2@wan0, [wan1]"},
		{Gateways{{"wan0", false}: v4, {"wan0", true}: v6}, "192.0.2.2",
			"0.0.0.0/0 192.0.2.2@wan0, fe80::2@wan0, [wan1]"},
		{Gateways{{"wan1", false}: v4}, "0.0.0.0", "default dhcp@wan0, dhcp@wan0, [wan0]"},
	} {
		with := c.WithGateways(step.gateways)
		for i, e := range []Entry{
			*with.Entry(Session, "isp"), with.Routes[0].Request, with.Routes[1].Request,
			with.Rules[0].Request, with.Rules[1].Request, with.Hooks[0].Request, with.Hooks[1].Request,
		} {
			if e.Path.Peer.String() != step.peer || e.Path.Interface != "wan0" {
				t.Errorf("with %v, number %d follows %v", step.gateways, i, e.Path)
			}
		}
		first := with.Routes[0]
		got := fmt.Sprintf("%s %s, %s, %v", first.PrefixText(), first.hopText(), with.Routes[1].hopText(),
			with.WithoutGateway())
		if got != step.routes {
			t.Errorf("with %v, the routes are %s", step.gateways, got)
		}
	}
	if c.Entry(Session, "dhcp@wan1") == nil {
		t.Error("the default name is another")
	}
}

func TestPeersFromDHCPThatAreRefused(t *testing.T) {
	for sessions, want := range map[string]string{
		"peer: dhcp":                                 "needs the interface",
		"peer: dhcp, multihop: true":                 "needs the interface",
		"peer: dhcp, interface: b0, micro-bfd: true": "needs the LAG to work first",
		"peer: dchp":                                 "nor the word dhcp",
		"peer: dhcp, interface: a}, {peer: dhcp, interface: a, name: b": "repeats the path",
	} {
		_, err := Parse("f.yaml", []byte("sessions: [{"+sessions+"}]"))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", sessions, err)
		}
	}
	if _, err := ParseSession(Values{"peer": "dhcp", "interface": "eth0"}); err == nil {
		t.Error("a program can ask for one")
	}
}

func TestAGatewayOfOneFamilyVouchesForNoOther(t *testing.T) {
	c := parsed(t, `sessions: [{peer: dhcp, interface: wan0, name: isp}, {peer: 192.0.2.2}]
routes: [{prefix: 10.0.0.0/8, session: isp}, {prefix: "::/0", session: isp, interface: wan0}]
rules: [{priority: 1, table: 1, from: 10.0.0.0/8, peer: dhcp, interface: wan0}]`)
	with := c.WithGateways(Gateways{{"wan0", true}: netip.MustParseAddr("fe80::2")})
	if !with.Routes[0].AwaitsGateway() || !with.Rules[0].Request.Path.Peer.IsUnspecified() {
		t.Errorf("with IPv6 alone, the route is %v, and the rule follows %v", with.Routes[0],
			with.Rules[0].Request.Path)
	}
	with = c.WithGateways(Gateways{{"wan0", false}: netip.MustParseAddr("192.0.2.2")})
	if !with.Routes[1].AwaitsGateway() {
		t.Errorf("with IPv4 alone, the route is %v", with.Routes[1])
	}
	if !with.GivesWay(with.Sessions[0]) || with.GivesWay(with.Sessions[1]) {
		t.Error("the session with the gateway's address does not win")
	}
}
