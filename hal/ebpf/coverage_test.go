package ebpf

import (
	"iter"
	"net/netip"
	"slices"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/platform"
)

type fakeHost struct {
	links     []platform.Link
	addresses []platform.Address
}

func (h fakeHost) Links() iter.Seq[platform.Link]        { return slices.Values(h.links) }
func (h fakeHost) Addresses() iter.Seq[platform.Address] { return slices.Values(h.addresses) }

func (h fakeHost) expectCovered(t *testing.T, c *coverage, want ...int) {
	t.Helper()
	c.plan(h, false)
	var got []int
	for _, link := range h.links {
		if c.wants(link) {
			got = append(got, link.Index)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("links %v are covered, not %v", got, want)
	}
}

func TestCoverageKeepsToTheVRF(t *testing.T) {
	h := fakeHost{links: []platform.Link{
		{Index: 1}, {Index: 2, Kind: "bond"}, {Index: 3, Master: 2}, {Index: 4, Name: walkerName},
		{Index: 5, Kind: "vrf"}, {Index: 6, Master: 5, VRF: 5}, {Index: 7, Master: 5, VRF: 5},
	}}
	none := paths.Route{}
	plain := paths.Route{Key: paths.Key{Scope: 1, Port: hal.PortSingleHop}}
	micro := paths.Route{Key: paths.Key{Scope: 3, Port: hal.PortMicro}}
	inVRF := paths.Route{Key: paths.Key{Scope: 5, Port: hal.PortMultihop}, Link: 6, Table: 5}
	c := newCoverage()
	c.move(none, plain)
	h.expectCovered(t, c, 1, 2)
	c.move(plain, micro)
	h.expectCovered(t, c, 3)
	c.move(micro, inVRF)
	h.expectCovered(t, c, 6, 7)
	c.move(inVRF, none)
	h.expectCovered(t, c)
}

func TestSparesAreFewAndTheRestIsLearned(t *testing.T) {
	const (
		own      = 50
		learned  = 60
		numbered = 70
	)
	h := fakeHost{addresses: []platform.Address{
		{Link: numbered, Addr: netip.MustParseAddr("192.0.2.1")}, {Link: 80, Addr: netip.MustParseAddr("fe80::1")},
	}}
	var oldest []int
	for index := 1; index <= 100; index++ {
		h.links = append(h.links, platform.Link{Index: index})
		if index < maxSpareLinks {
			oldest = append(oldest, index)
		}
	}
	c := newCoverage()
	c.move(paths.Route{}, paths.Route{Key: paths.Key{Scope: own, Port: hal.PortSingleHop}})
	c.learn(learned)
	h.expectCovered(t, c, append(oldest, own, learned, numbered)...)
}

func TestTheLinksOfPodsAreNoSpares(t *testing.T) {
	address := func(link int, text string) platform.Address {
		p := netip.MustParsePrefix(text)
		return platform.Address{Link: link, Addr: p.Addr(), Subnet: p.Masked()}
	}
	h := fakeHost{
		links: []platform.Link{
			{Index: 1, Kind: "veth"}, {Index: 2, Kind: "veth"}, {Index: 3, Kind: "veth"}, {Index: 4, Kind: "netkit"},
			{Index: 5, Kind: "tun"}, {Index: 6},
		},
		addresses: []platform.Address{address(2, "192.0.2.1/24"), address(3, "10.0.0.1/32"), address(4, "fe80::1/64")},
	}
	c := newCoverage()
	c.move(paths.Route{}, paths.Route{Key: paths.Key{Scope: 1, Port: hal.PortSingleHop}})
	h.expectCovered(t, c, 1, 2, 6)
}
