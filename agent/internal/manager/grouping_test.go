package manager

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A testHost has 192.0.2.1 and .11 on eth0, unless it is bare. It also has eth1, and eth2 in VRF red.
type testHost struct {
	plan.UnknownHost
	bare bool
}

func (testHost) RealName(iface string) (string, bool) {
	return strings.Replace(iface, "the-altname-of-", "", 1), true
}

func (testHost) VRF(iface string) (string, bool) {
	vrf, exists := map[string]string{"eth0": "", "eth1": "", "eth2": "red"}[iface]
	return vrf, exists
}

func (h testHost) Facing(p hal.Path) []string {
	if h.bare || p.Multihop || p.VRF != "" || p.Interface != "" && p.Interface != "eth0" {
		return nil
	}
	return []string{"eth0"}
}

func (h testHost) Owns(addr netip.Addr) bool {
	return !h.bare && slices.Contains([]string{"192.0.2.1", "192.0.2.11"}, addr.String())
}

// pairs splits "key=value key=value".
func pairs(text string) (all []string) {
	for _, pair := range strings.Fields(text) {
		all = append(all, strings.Split(pair, "=")...)
	}
	return all
}

func TestWhichClaimsShareASession(t *testing.T) {
	const open = "interface="
	const multihop = "interface= multihop=true"
	for name, test := range map[string]struct {
		static, follower string
		bare, share      bool
	}{
		"the facing interface":  {follower: open, share: true},
		"an altname":            {static: "interface=the-altname-of-eth0", share: true},
		"another interface":     {static: "interface=eth1", follower: open},
		"a mistyped interface":  {static: "interface=eht0", follower: open},
		"a card, and no route":  {static: "interface=pe1/eth0", follower: open, bare: true, share: true},
		"a second address":      {static: "local=192.0.2.11", follower: open, share: true},
		"a mistyped address":    {static: "local=192.0.2.111", follower: open},
		"two addresses":         {static: "local=192.0.2.11", follower: "local=192.0.2.1"},
		"a mistyped VRF":        {static: "vrf=red"},
		"the interface's VRF":   {static: "interface=eth2", follower: "interface= vrf=red", share: true},
		"a link in another VRF": {static: "interface=eth2", follower: open, bare: true},
		"multihop and not":      {static: multihop, follower: open},
		"a multihop source":     {static: multihop + " local=192.0.2.11", follower: multihop, share: true},
		"a mistyped source":     {static: multihop + " local=192.0.2.111", follower: multihop},
	} {
		for _, staticFirst := range []bool{true, false} {
			t.Run(fmt.Sprint(name, "/", staticFirst), func(t *testing.T) {
				run(t, 9, "", func(r *rig) {
					r.SetHost(testHost{bare: test.bare})
					requests := []plan.Request{
						r.request(plan.Static, "192.0.2.2", pairs(test.static)...),
						r.request(plan.Follower, "192.0.2.2", pairs(test.follower)...),
					}
					if !staticFirst {
						slices.Reverse(requests)
					}
					first := r.hold(requests[0])
					second := r.hold(requests[1])
					shared := first.status() == second.status()
					if shared != test.share || (len(r.View().Sessions) == 1) != test.share {
						r.Errorf("sharing is %v, with %d sessions", shared, len(r.View().Sessions))
					}
				})
			})
		}
	}
}

func TestMendingAPathLeavesOneSession(t *testing.T) {
	for _, mistake := range [][]string{{"interface", "eht0"}, {"local", "192.0.2.111"}, {"vrf", "red"}} {
		run(t, 9, "", func(r *rig) {
			r.SetHost(testHost{})
			static := r.hold(r.request(plan.Static, "192.0.2.2", mistake...))
			route := r.hold(r.request(plan.Follower, "192.0.2.2", "interface", ""))
			route.comeUp()
			static.change(r.request(plan.Static, "192.0.2.2"))
			route.expect(status.Undecided, status.Usable)
			if n := r.fake.Usage()[0].Sessions; n != 1 || static.status() != route.status() {
				r.Errorf("after %v there are %d sessions", mistake, n)
			}
		})
	}
}

func TestClaimsAreGroupedAgainWhenTheHostChanges(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		r.SetHost(testHost{bare: true})
		static := r.hold(r.request(plan.Static, "192.0.2.2", "interface", "eth1"))
		route := r.hold(r.request(plan.Follower, "192.0.2.2", "interface", ""))
		before := route.status().ID
		r.SetHost(testHost{})
		synctest.Wait()
		if static.status().ID != before || route.status().ID == before {
			r.Errorf("session %d became %+v and %+v", before, static.status(), route.status())
		}
	})
}

func TestAProgramCannotMoveARoutesSession(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		r.SetHost(testHost{})
		route := r.hold(r.request(plan.Follower, "192.0.2.2", "interface", ""))
		route.locate(hal.Location{Interface: "eth0", Local: netip.MustParseAddr("192.0.2.1")})
		route.hear(wire.Init)
		r.hold(r.request(plan.Dynamic, "192.0.2.2", "local", "192.0.2.11")).expect(status.Undecided)
		r.hold(r.request(plan.Dynamic, "192.0.2.2", "local", "192.0.2.1")).expect(status.Usable)
		route.expect(status.Undecided, status.Usable)
	})
}

func TestSessionsThatTurnOutToHaveOnePathBecomeOne(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		source := netip.MustParseAddr("192.0.2.11")
		open := r.hold(r.request(plan.Follower, "192.0.2.2", "interface", "", "multihop", "true"))
		open.locate(hal.Location{Local: netip.MustParseAddr("192.0.2.1")})
		named := r.hold(r.request(plan.Dynamic, "192.0.2.2",
			"interface", "", "multihop", "true", "local", source.String()))
		named.hear(wire.Init)
		open.locate(hal.Location{Local: source, Fault: hal.Duplicate})
		open.expect(status.Undecided, status.Usable)
		named.expect(status.Undecided, status.Usable)
		if n := len(r.View().Sessions); n != 1 {
			r.Errorf("there are %d sessions", n)
		}
	})
}

func TestOnePeerOnThousandsOfLinks(t *testing.T) {
	const links = 4000
	run(t, links, "", func(r *rig) {
		wanted := map[int]plan.Request{}
		for i := range links {
			wanted[i] = r.request(plan.Static, "fe80::1", "interface", fmt.Sprint("vlan", i))
		}
		r.Atomically(func() { NewClaims[int](r.Manager, nil).Replace(wanted) })
		r.Stop(false)
		if n := len(r.View().Sessions); n != links || len(r.hostDependent) > 0 {
			r.Errorf("there are %d sessions, and a link event would regroup %d peers", n, len(r.hostDependent))
		}
	})
}

func TestAHALThatKeepsFindingDuplicatesIsAskedAgainOnlyAfterAPause(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		source := netip.MustParseAddr("192.0.2.11")
		open := r.hold(r.request(plan.Follower, "192.0.2.2"))
		open.locate(hal.Location{Local: netip.MustParseAddr("192.0.2.1"), Fault: hal.Duplicate})
		r.hold(r.request(plan.Dynamic, "192.0.2.2", "local", source.String()))
		open.locate(hal.Location{Local: source, Fault: hal.Duplicate})
		for _, want := range []int{2, 1} {
			if n := len(r.View().Sessions); n != want {
				r.Errorf("there are %d sessions, want %d", n, want)
			}
			pass(mergeTime)
		}
	})
}
