package config

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
)

func TestOnAdminDown(t *testing.T) {
	for key, want := range map[string]AdminDownPolicy{
		"":                        Probe,
		"on-admin-down: probe":    Probe,
		"on-admin-down: Keep":     Keep,
		"on-admin-down: withdraw": Withdraw,
	} {
		c := parse(t, "routes: [{prefix: 10.0.0.0/8, via: 192.0.2.2, "+key+"}]\n"+
			"rules: [{priority: 1, table: 7, peer: 192.0.2.2, "+key+"}]")
		if c.Routes[0].OnAdminDown != want || c.Rules[0].OnAdminDown != want {
			t.Errorf("%q gives %v and %v, want %v", key, c.Routes[0].OnAdminDown, c.Rules[0].OnAdminDown, want)
		}
	}
	for text, want := range map[string]string{
		"routes: [{prefix: 10.0.0.0/8, via: 192.0.2.2, on-admin-down: drop}]":              "probe, keep, withdraw",
		"routes: [{prefix: 10.0.0.0/8, via: 192.0.2.2, on-admin-down: probe, bfd: false}]": "takes no on-admin-down",
		"hooks: [{command: [/bin/true], on-admin-down: keep}]":                             "unknown key",
	} {
		if _, err := Parse("f.yaml", []byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gives %v, want %q", text, err, want)
		}
	}
}

func nextHop(via, iface string) hal.NextHop {
	return hal.NextHop{Via: netip.MustParseAddr(via), Interface: iface}
}

func TestNextHopOf(t *testing.T) {
	const (
		plain   = "{prefix: 10.1.0.0/16, session: far, via: 192.0.2.2}"
		onEth0  = "{prefix: 10.2.0.0/16, session: far, via: 192.0.2.2, interface: eth0}"
		onEth1  = "{prefix: 10.3.0.0/16, session: far, via: 192.0.2.2, interface: eth1}"
		another = "{prefix: 10.4.0.0/16, session: far, via: 192.0.3.2}"
		inVRF   = "{prefix: 10.5.0.0/16, session: far, via: 192.0.4.2, vrf: red}"
		ipv6    = "{prefix: '2001:db8:1::/48', session: far, via: '2001:db8::2'}"
		near    = "{prefix: 10.6.0.0/16, session: near, via: 192.0.5.2}"
	)
	for name, test := range map[string]struct {
		routes  []string
		want    hal.NextHop
		warning string
	}{
		"no route":              {routes: []string{near}},
		"one route":             {routes: []string{onEth0}, want: nextHop("192.0.2.2", "eth0")},
		"an interface left out": {routes: []string{plain, onEth0}, want: nextHop("192.0.2.2", "eth0")},
		"other VRF and family":  {routes: []string{inVRF, ipv6, plain}, want: nextHop("192.0.2.2", "")},
		"two gateways": {
			routes:  []string{plain, another},
			warning: "192.0.2.2 on line 3, 192.0.3.2 on line 4",
		},
		"two interfaces": {
			routes:  []string{onEth0, plain, onEth1},
			warning: "192.0.2.2@eth0 on line 3, 192.0.2.2@eth1 on line 5",
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := parse(t,
				"sessions: [{name: far, peer: 198.51.100.9, multihop: true}, {name: near, peer: 192.0.5.2}]\n"+
					"routes:\n- "+strings.Join(test.routes, "\n- "))
			if got := c.NextHopOf("far"); got != test.want {
				t.Errorf("got %v, want %v", got, test.want)
			}
			if got := c.NextHopOf("near"); got != (hal.NextHop{}) {
				t.Errorf("a single-hop session has the next hop %v", got)
			}
			switch {
			case test.warning == "" && len(c.Warnings) == 0:
			case test.warning == "" || len(c.Warnings) != 1:
				t.Errorf("the warnings are %q", c.Warnings)
			case !strings.HasPrefix(c.Warnings[0], "f.yaml:3: ") || !strings.Contains(c.Warnings[0], test.warning):
				t.Errorf("the warning is %q, want %q", c.Warnings[0], test.warning)
			}
		})
	}
}

const followed = `sessions:
  - {name: near, peer: 192.0.2.2, interface: eth0}
  - {name: far, peer: 198.51.100.9, multihop: true}
routes:
  - {prefix: 10.1.0.0/16, session: near}
  - {prefix: 10.1.0.0/16, via: 192.0.9.2, interface: eth0, bfd: false}
  - {prefix: 10.2.0.0/16, session: near, via: 192.0.2.7, on-admin-down: keep}
  - {prefix: 10.3.0.0/16, session: far, via: 192.0.3.2}
  - {prefix: 10.3.0.0/16, session: far, via: 192.0.4.2, vrf: red}
rules: [{priority: 1, table: 7, session: near}]
hooks: [{command: [/bin/true], session: near}]
`

func TestTargetsFollowTheLayer(t *testing.T) {
	file := parse(t, followed)
	got, conflicts := file.With(Layer{Sessions: map[string]Values{
		"near": {"peer": "192.0.5.2", "interface": "eth1", "vrf": "blue"},
		"far":  {"vrf": "red"},
	}})
	if len(conflicts) > 0 {
		t.Fatal(conflicts)
	}
	// The result is that of making the same change in the file.
	want := parse(t, strings.NewReplacer(
		"192.0.2.2, interface: eth0", "192.0.5.2, interface: eth1, vrf: blue",
		"multihop: true", "multihop: true, vrf: red",
	).Replace(followed))
	// Only where the settings came from differs.
	want.base = got.base
	want.layer = got.layer
	want.shutdowns = got.shutdowns
	want.drains = got.drains
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if r := got.Routes[0]; r.Via.String() != "192.0.5.2" || r.Interface != "eth1" || r.VRF != "blue" {
		t.Errorf("the route is %+v", r)
	}
	if hop := got.NextHopOf("far"); hop != nextHop("192.0.4.2", "") {
		t.Errorf("the next hop is %v", hop)
	}
	if !reflect.DeepEqual(file, parse(t, followed)) {
		t.Error("the file's configuration changed")
	}
}

func TestAChangeThatSpoilsATargetIsAConflict(t *testing.T) {
	file := parse(t, followed)
	for _, test := range []struct {
		kind   Kind
		name   string
		values Values
		want   string
	}{
		{Session, "near", Values{"peer": "192.0.9.2"}, "is repeated; it is also on line 6"},
		{Session, "near", Values{"micro-bfd": "true"}, "cannot be followed"},
		{Interface, "eth0", Values{"micro-bfd": "true"}, "cannot be followed"},
	} {
		layer := Layer{Interfaces: map[string]Values{}, Sessions: map[string]Values{"far": {"multiplier": "9"}}}
		layer.of(test.kind)[test.name] = test.values
		got, conflicts := file.With(layer)
		if len(conflicts) != 1 || conflicts[0].Name != test.name || !strings.Contains(conflicts[0].Error(), test.want) {
			t.Errorf("%v gives %v, want %q", test.values, conflicts, test.want)
		}
		if !reflect.DeepEqual(got.Routes, file.Routes) || got.Entry(Session, "near") != file.Entry(Session, "near") {
			t.Errorf("%v took effect", test.values)
		}
		if got.Entry(Session, "far").Multiplier != 9 {
			t.Errorf("%v held up another change", test.values)
		}

		edit := file.Edit(Layer{}, file)
		if err := edit.Set(test.kind, test.name, test.values); err != nil {
			t.Fatal(err)
		}
		if _, _, err := edit.Finish(); !strings.Contains(fmt.Sprint(err), test.want) {
			t.Errorf("an edit of %v gives %v", test.values, err)
		}
	}
}

func TestOnlyAnIPv4RouteTakesANextHopOfTheOtherFamily(t *testing.T) {
	file := parse(t, `
sessions: [{name: far, peer: 198.51.100.9, multihop: true}, {name: near, peer: "2001:db8::2"}]
routes:
  - {prefix: 10.1.0.0/16, via: "fe80::2%eth0", session: far}
  - {prefix: 10.1.0.0/16, via: 192.0.2.2}
  - {prefix: "2001:db8:1::/48", session: near}`)
	if hop := file.NextHopOf("far"); hop != nextHop("fe80::2", "eth0") {
		t.Errorf("the next hop is %v", hop)
	}
	_, conflicts := file.With(Layer{Sessions: map[string]Values{"near": {"peer": "192.0.2.9"}}})
	if len(conflicts) != 1 || !strings.Contains(conflicts[0].Error(), "different address families") {
		t.Errorf("an IPv6 route via an IPv4 peer gives %v", conflicts)
	}
}
