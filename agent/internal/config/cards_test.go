package config

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"
)

const (
	twoCards = `cards: [{name: pe1, address: "unix:/1", stale-timeout: 2s}, {name: pe2, address: "unix:/2"}]` + "\n"
	tied     = twoCards + "interfaces: [{name: pe1p3, port: pe1/eth3, tx: 7ms}]\n"
)

func TestBothNamesOfAPortMeanOneThing(t *testing.T) {
	for _, name := range []string{"pe1p3", "pe1/eth3"} {
		for _, other := range []string{"pe1p3", "pe1/eth3"} {
			c := parsed(t, tied+fmt.Sprintf(`sessions: [{name: s, peer: 192.0.2.2, interface: %s}]
routes:
  - {prefix: 10.1.0.0/16, session: s}
  - {prefix: 10.2.0.0/16, session: s, interface: %s}
  - {prefix: 10.3.0.0/16, via: 192.0.2.2, interface: %[2]s}
  - {prefix: 10.4.0.0/16, via: "fe80::2%%%s", interface: %[2]s}
  - {prefix: 10.5.0.0/16, interface: %[2]s}
`, name, other, name))
			for _, r := range c.Routes {
				if r.Interface != "pe1p3" || !r.Tracked() {
					t.Errorf("with %s and %s, a route is %v", name, other, r)
				}
			}
			if c.Routes[0].Via != c.Sessions[0].Path.Peer || c.Effective(c.Sessions[0]).TX != 7*time.Millisecond {
				t.Errorf("with %s, the route is %v and the settings %+v", name, c.Routes[0], c.Effective(c.Sessions[0]))
			}
		}
	}
}

func TestBadTiesAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"interfaces: [{name: a, port: pe9/eth0}]":                            "card pe9, which is not under cards",
		"interfaces: [{name: a, port: eth0}]":                                "is not CARD/NAME",
		"interfaces: [{name: pe2/eth0, port: pe1/eth0}]":                     "the one device",
		`interfaces: [{match: "a*", port: pe1/eth0}]`:                        "the one device",
		"interfaces: [{name: a, port: pe1/eth0}, {name: b, port: pe1/eth0}]": `is also that of "a"`,
		"interfaces: [{name: pe1/eth0}, {name: a, port: pe1/eth0}]":          "settings under its device",
		"routes: [{prefix: default, via: 192.0.2.2, interface: pe1/eth0}]":   "add {name: DEVICE, port: pe1/eth0}",
		"sessions: [{name: s, peer: 192.0.2.2, interface: pe1/eth0}]\n" +
			"routes: [{prefix: default, session: s}]": "add {name: DEVICE, port: pe1/eth0}",
		"interfaces: [{name: a, port: pe1/eth0}]\n" +
			"sessions: [{peer: 192.0.2.2, interface: a}, {peer: 192.0.2.2, interface: pe1/eth0}]": "repeats the path",
		"interfaces: [{name: a, port: pe1/eth0}]\n" +
			"sessions: [{peer: 192.0.2.2, interface: a, micro-bfd: true}]": "needs the interface of a LAG",
	} {
		if _, err := Parse("f.yaml", []byte(twoCards+text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gives %v", text, err)
		}
	}
}

func TestATieOutlastsAChangeAtRunTime(t *testing.T) {
	c, conflicts := parsed(t, tied).With(Layer{Interfaces: map[string]Values{"pe1p3": {"tx": "9ms"}}})
	if len(conflicts) > 0 || c.PortOf("pe1p3") != "pe1/eth3" || c.Inherited("pe1/eth3").TX != 9*time.Millisecond {
		t.Errorf("the conflicts are %v, and the port has %+v", conflicts, c.Inherited("pe1/eth3"))
	}
}

func TestStaleTimeoutDefaultsToOrphanTimeout(t *testing.T) {
	c := parsed(t, twoCards+"orphan-timeout: 9s")
	for link, want := range map[string]time.Duration{"pe1/eth0": 2, "pe2/eth0": 9, "eth0": 9} {
		if got := c.StaleTimeout(link); got != want*time.Second {
			t.Errorf("%s has %v", link, got)
		}
	}
}

func TestACardIsKnownByItsAddress(t *testing.T) {
	for cards, want := range map[string]Renames{
		`{name: pe1, address: "unix:/9"}`:                                  {},
		`{name: pe9, address: "unix:/1"}`:                                  {"pe1": "pe9"},
		`{name: pe1, address: "unix:/1"}, {name: pe9, address: "unix:/1"}`: {},
		`{name: pe2, address: "unix:/1"}, {name: pe1, address: "unix:/2"}`: {"pe1": "pe2", "pe2": "pe1"},
	} {
		if got := parsed(t, "cards: ["+cards+"]").RenamedSince(parsed(t, twoCards)); !maps.Equal(got, want) {
			t.Errorf("%s renames %v", cards, got)
		}
	}
}
