package plan

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// facingHost has every peer in a subnet of eth0.
type facingHost struct{ UnknownHost }

func (facingHost) VRF(iface string) (string, bool) { return "", iface == "eth0" || iface == "eth1" }
func (facingHost) Facing(hal.Path) []string        { return []string{"eth0"} }

func requestOn(iface string) *Request {
	path := hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: iface}
	return &Request{Entry: &config.Entry{Path: path}}
}

func TestThePlanDoesNotDependOnTheOrderOfClaims(t *testing.T) {
	open := requestOn("")
	requests := []*Request{open, requestOn("eth1"), requestOn("eth0")}
	for range requests {
		requests = append(requests[1:], requests[0])
		groups, askedHost := For(requests, nil, plainChassis())
		if len(groups) != 2 || !askedHost {
			t.Fatalf("there are %d groups, and askedHost is %v", len(groups), askedHost)
		}
		for _, g := range groups {
			if slices.Contains(g.Requests, open) != (g.Path.Interface == "eth0") {
				t.Errorf("the group on %s has %d requests", g.Path.Interface, len(g.Requests))
			}
		}
	}
}

func TestClaimsOnOnePathNeedNothingOfTheHost(t *testing.T) {
	groups, askedHost := For([]*Request{requestOn(""), requestOn("")}, nil, plainChassis())
	if len(groups) != 1 || len(groups[0].Requests) != 2 || askedHost {
		t.Errorf("the groups are %v, and askedHost is %v", groups, askedHost)
	}
}

func TestAnInterfacesSourceCannotMoveItsSessionToAnotherInterface(t *testing.T) {
	const file = "interfaces: [{name: eth0, local: 192.0.2.77}, {name: eth1, local: 192.0.2.78}]"
	c, err := config.Parse("f.yaml", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	groups, _ := For([]*Request{requestOn("")}, nil, plainChassis())
	open := groups[0].Path
	pinned := hal.Path{Peer: open.Peer, Interface: "eth0", Local: netip.MustParseAddr("192.0.2.77")}
	// The host has the peer's subnet on eth0 alone, so a session that was found on eth1 is let go.
	for foundOn, want := range map[string]hal.Path{"": open, "eth0": pinned, "eth1": open} {
		s := Merge(groups[0], &hal.Location{Interface: foundOn}, c, facingHost{})
		if *s.path != want || s.ClaimedPath() != open || s.AskedHost != (foundOn != "") {
			t.Errorf("found on %q, the path is %v in %+v", foundOn, *s.path, s)
		}
	}
}

func plainChassis() Chassis { return NewChassis(facingHost{}, &config.Config{}, Chassis{}) }
