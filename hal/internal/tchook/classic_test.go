package tchook

import (
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func TestTheFrontmostPriority(t *testing.T) {
	u32 := func(priority uint16) netlink.Filter {
		return &netlink.U32{FilterAttrs: netlink.FilterAttrs{Priority: priority, Protocol: unix.ETH_P_ALL}}
	}
	bpf := func(priority, protocol uint16) netlink.Filter {
		return &netlink.BpfFilter{FilterAttrs: netlink.FilterAttrs{Priority: priority, Protocol: protocol}}
	}
	for name, c := range map[string]struct {
		others   []netlink.Filter
		priority uint16
		ahead    int
	}{
		"alone":                     {nil, ModestPriority, 0},
		"before an automatic one":   {[]netlink.Filter{u32(0xc000)}, ModestPriority, 0},
		"just before a shaper":      {[]netlink.Filter{u32(10)}, 9, 0},
		"sharing the first":         {[]netlink.Filter{bpf(1, unix.ETH_P_ALL)}, 1, 0},
		"another protocol is first": {[]netlink.Filter{bpf(1, unix.ETH_P_IP)}, ModestPriority, 1},
		"in the first gap":          {[]netlink.Filter{u32(1), u32(1), u32(2), u32(4)}, 3, 3},
	} {
		priority, ahead := frontmost(c.others, ModestPriority)
		if priority != c.priority || ahead != c.ahead {
			t.Errorf("%s: priority %d, behind %d others", name, priority, ahead)
		}
	}
}
