package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
)

const routesBeside = `profiles: [{name: fast, tx: 50ms}]
sessions:
  - {name: far, peer: 198.51.100.9, multihop: true}
  - {name: hub, peer: 10.8.0.1, interface: wg0}
  - {peer: 10.7.0.1, interface: wg1}
  - {peer: 10.7.0.2, interface: wg1}
routes: `

func TestWhatARouteComesTo(t *testing.T) {
	for route, want := range map[string]string{
		"prefix: default, via: 192.0.2.2":                   "0.0.0.0/0 192.0.2.2 0 192.0.2.2",
		"prefix: Default, via: 'fe80::2%eth0'":              "::/0 fe80::2@eth0 1024 fe80::2",
		"prefix: default, session: hub":                     "0.0.0.0/0 10.8.0.1@wg0 0 10.8.0.1",
		"prefix: default, via: DHCP, interface: wan0":       "default dhcp@wan0 0 invalid IP",
		"prefix: default, interface: wg0":                   "0.0.0.0/0 wg0 0 10.8.0.1",
		"prefix: '::/0', interface: wg0, session: hub":      "::/0 wg0 1024 10.8.0.1",
		"prefix: 10.0.0.0/8, interface: wg1, session: far":  "10.0.0.0/8 wg1 0 198.51.100.9",
		"prefix: 10.0.0.0/8, interface: wg1, bfd: false":    "10.0.0.0/8 wg1 0 invalid IP",
		"prefix: 10.0.0.0/8, via: 192.0.2.2, profile: fast": "10.0.0.0/8 192.0.2.2 0 192.0.2.2",
	} {
		c, err := Parse("f.yaml", []byte(routesBeside+"[{"+route+"}]"))
		if err != nil {
			t.Fatalf("%s gives %v", route, err)
		}
		r := c.Routes[0]
		if got := fmt.Sprint(r.PrefixText(), " ", r.hopText(), " ", r.Metric, " ", r.Request.Path.Peer); got != want {
			t.Errorf("%s comes to %s", route, got)
		}
	}
}

func TestRoutesThatAreRefused(t *testing.T) {
	const eight = "prefix: 10.0.0.0/8, "
	for routes, want := range map[string]string{
		"prefix: any, via: 192.0.2.2":                    "nor the word default",
		eight + "via: dhcp":                              "needs the interface",
		eight + "via: dhcp, interface: a, profile: slow": "no profile named",
		eight + "via: 192.0.2.2, profile: slow":          "no profile named",
		eight + "session: hub, profile: fast":            "belong there",
		eight + "via: 192.0.2.2, weight: 0":              "from 1 to 256",
		eight + "via: 192.0.2.2, src: '2001:db8::1'":     "different address families",
		eight + "via: 192.0.2.2, on-stop: stay":          "not one of remove, keep",
		eight + "interface: wg1":                         "needs the session to follow",
		eight + "interface: wg0, onlink: true":           "onlink needs via",
		"prefix: default, interface: wg1, bfd: false":    "takes its family from",

		eight + "via: 192.0.2.2, src: 192.0.2.1}, {" + eight + "via: 192.0.3.2, src: 192.0.3.1": "has one src",
		"prefix: '::/0', interface: wg0}, {prefix: default, via: '2001:db8::2'":                 "between gateways",
		eight + "via: dhcp, interface: a}, {" + eight + "via: dhcp, interface: a":               "is repeated",
	} {
		_, err := Parse("f.yaml", []byte(routesBeside+"[{"+routes+"}]"))
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gives %v", routes, err)
		}
	}
}

func TestAMultihopSessionIsTestedThroughTheGatewayOfDHCP(t *testing.T) {
	c, err := Parse("f.yaml", []byte(routesBeside+"[{prefix: default, via: dhcp, interface: wan0, session: far}]"))
	if err != nil {
		t.Fatal(err)
	}
	gateway := netip.MustParseAddr("192.0.2.2")
	with := c.WithGateways(map[Uplink]netip.Addr{{Interface: "wan0"}: gateway})
	if got := with.NextHopOf("far"); got != (hal.NextHop{Via: gateway, Interface: "wan0"}) {
		t.Errorf("with a gateway its next hop is %v", got)
	}
	if got := c.NextHopOf("far"); got.Interface != "wan0" || got.Via == gateway {
		t.Errorf("without one its next hop is %v", got)
	}
}

func TestCodePointsByName(t *testing.T) {
	for name, want := range map[string]uint8{"cs6": 48, "EF": 46, "af41": 34, "af13": 14, "default": 0, "7": 7} {
		if got, err := codePoint().parse(name); err != nil || got.Value() != want {
			t.Errorf("%s gives %d and %v", name, got.Value(), err)
		}
	}
}
