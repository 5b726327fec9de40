package platform

import (
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func TestOnlyAFailedResolutionIsUnanswered(t *testing.T) {
	key := NeighborKey{Link: 2, Addr: netip.MustParseAddr("192.0.2.2")}
	n := &Network{neighbors: map[packedKey]Neighbor{}, failed: map[NeighborKey]struct{}{}}
	news := syscall.NlMsghdr{Type: unix.RTM_NEWNEIGH}
	for _, step := range []struct {
		what   string
		header syscall.NlMsghdr
		state  uint16
		want   bool
	}{
		{"a dump", syscall.NlMsghdr{Type: unix.RTM_NEWNEIGH, Flags: unix.NLM_F_MULTI}, unix.NUD_FAILED, false},
		{"an answer", news, unix.NUD_REACHABLE, false},
		{"the loss of a known entry", news, unix.NUD_FAILED, false},
		{"a flush", syscall.NlMsghdr{Type: unix.RTM_NEWNEIGH, Pid: 9}, unix.NUD_FAILED, false},
		{"asking in vain", news, unix.NUD_FAILED, true},
		{"asking again", news, unix.NUD_INCOMPLETE, true},
		{"a late answer", news, unix.NUD_REACHABLE, false},
	} {
		header := &netlink.Ndmsg{Family: unix.AF_INET, Index: uint32(key.Link), State: step.state}
		b := slices.Clone(header.Serialize())
		b = append(b, nl.NewRtAttr(unix.NDA_DST, key.Addr.AsSlice()).Serialize()...)
		if step.state == unix.NUD_REACHABLE {
			b = append(b, nl.NewRtAttr(unix.NDA_LLADDR, []byte{2, 0, 0, 0, 0, 1}).Serialize()...)
		}
		n.absorbLocked(nil, []syscall.NetlinkMessage{{Header: step.header, Data: b}})
		if got := n.Unanswered(key); got != step.want {
			t.Errorf("after %s it is %t", step.what, got)
		}
	}
}
