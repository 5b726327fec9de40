package platform_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestMain(m *testing.M) {
	_ = lab.Isolate() // without it, the tests on the kernel skip
	m.Run()
}

func TestOnlyWhatTakesRoutesAwayIsAFlush(t *testing.T) {
	near := labtest.Self(t)
	labtest.Must(t, lab.Join(near, "eth0", labtest.Host(t), "eth0"))
	labtest.Run(t, near, "ip link set eth0 down", "ip link set eth0 addrgenmode none", "ip link set eth0 up",
		"ip address add 192.0.2.1/24 dev eth0")
	network, err := platform.OpenNetwork()
	labtest.Must(t, err)
	defer network.Close()
	link, _ := network.LinkByName("eth0")

	for i, step := range []struct {
		command string
		flushes bool
	}{
		{"ip address add 198.51.100.1/24 dev eth0", false},
		{"ip address del 198.51.100.1/24 dev eth0", false},
		{"ip link set eth0 mtu 1400", false},
		{"ip address del 192.0.2.1/24 dev eth0", true},
		{"ip link set eth0 down", true},
		{"ip link del eth0", true},
	} {
		start := time.Now()
		// News comes in order, so an address on lo shows when the command's has been taken in.
		marker := netip.AddrFrom4([4]byte{203, 0, 113, byte(i + 1)})
		labtest.Run(t, near, step.command, "ip address add "+marker.String()+" dev lo")
		labtest.Eventually(t, "the marker", func() bool { return len(slices.Collect(network.Owners(marker))) > 0 })
		if flushed := network.FlushedAt(link.Index).After(start); flushed != step.flushes {
			t.Errorf("after %q, flushed is %t", step.command, flushed)
		}
	}
}
