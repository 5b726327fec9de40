package platform

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// passes runs a filter in the kernel, on a message that goes over a pair of sockets.
func passes(t *rapid.T, interest routeInterest, message []byte) bool {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fds[0])
	m, err := newMonitor(fds[1])
	if err != nil {
		t.Fatal(err)
	}
	defer m.close()
	if err := m.setFilter(routeFilter(interest, 0)); err != nil {
		t.Fatal(err)
	}
	if _, err := unix.Write(fds[0], message); err != nil {
		t.Fatal(err)
	}
	_, err = unix.Read(fds[1], m.buf)
	return err == nil
}

// nearbyAddress draws addresses that often share their leading bits.
func nearbyAddress(t *rapid.T) netip.Addr {
	size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
	b := make([]byte, size)
	for range 2 {
		b[rapid.IntRange(0, size-1).Draw(t, "byte")] = rapid.Byte().Draw(t, "value")
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func TestTheKernelDropsOnlyRoutesOfNoInterest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		count := rapid.SampledFrom([]int{1, 3, maxRanges, 10 * maxRanges}).Draw(t, "count")
		addresses := rapid.SliceOfN(rapid.Custom(nearbyAddress), count, count).Draw(t, "addresses")
		interest := routeInterest{covering: addresses}
		for range 20 {
			dst := rapid.OneOf(rapid.Custom(nearbyAddress), rapid.SampledFrom(addresses)).Draw(t, "destination")
			prefix := netip.PrefixFrom(dst, rapid.IntRange(1, dst.BitLen()).Draw(t, "length")).Masked()
			change := RouteChange{RouteKey: RouteKey{Prefix: prefix}}
			if rapid.Bool().Draw(t, "added") {
				change.Hops = []NextHop{{Via: dst}}
			}
			wanted := slices.ContainsFunc(addresses, prefix.Contains)
			passed := passes(t, interest, change.request().Serialize())
			if wanted && !passed || passed && !wanted && count <= maxRanges {
				t.Fatalf("%v: wanted is %t, and passed is %t", prefix, wanted, passed)
			}
		}
		defaultRoute := newRequest(unix.RTM_NEWROUTE, 0, &nl.RtMsg{}).Serialize()
		rule := Rule{To: netip.MustParsePrefix("9.9.9.9/32")}.request(true).Serialize()
		if !passes(t, interest, defaultRoute) || !passes(t, interest, rule) {
			t.Fatal("a default route or a rule was dropped")
		}
	})
}

func TestAWatcherListsChangesUntilThatIsTooMuch(t *testing.T) {
	one := Changes{Addresses: true, Itemized: true, ChangedAddresses: []Address{{Link: 1}}}
	for name, test := range map[string]struct {
		all    []Changes
		listed int
	}{
		"with routes between": {[]Changes{one, {Routes: true}, one}, 2},
		"after a reload":      {[]Changes{{Links: true}, one}, 0},
		"before a reload":     {[]Changes{one, {Links: true}}, 0},
		"too many":            {slices.Repeat([]Changes{one}, maxItems+2), 0},
	} {
		var got Changes
		for _, changes := range test.all {
			got.merge(changes)
		}
		if len(got.ChangedAddresses) != test.listed || got.Itemized != (test.listed > 0) || !got.Addresses {
			t.Errorf("%s: %d are listed, and Itemized is %t", name, len(got.ChangedAddresses), got.Itemized)
		}
	}
}
