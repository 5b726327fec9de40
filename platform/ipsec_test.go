package platform

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A testPolicy is one that protects all IPv4 that goes out, but for what it sets.
type testPolicy struct {
	in, forward, bypass, block bool
	src, dst                   string
	proto                      uint8
	sport, dport               uint16
	priority, mark             uint32
	link                       int32
}

// message returns the policy as the kernel tells of it.
func (p testPolicy) message(index uint32) []byte {
	info := nl.XfrmUserpolicyInfo{Index: index, Priority: p.priority, Dir: xfrmOut}
	info.Sel = nl.XfrmSelector{Family: unix.AF_INET, Proto: p.proto, Ifindex: p.link}
	if prefix, err := netip.ParsePrefix(p.src); err == nil {
		copy(info.Sel.Saddr[:], prefix.Addr().AsSlice())
		info.Sel.PrefixlenS = uint8(prefix.Bits())
	}
	if prefix, err := netip.ParsePrefix(p.dst); err == nil {
		copy(info.Sel.Daddr[:], prefix.Addr().AsSlice())
		info.Sel.PrefixlenD = uint8(prefix.Bits())
		info.Sel.Family = uint16(family(prefix.Addr().Is6()))
	}
	if p.sport != 0 {
		info.Sel.Sport = fromNetworkOrder(p.sport)
		info.Sel.SportMask = 0xffff
	}
	if p.dport != 0 {
		info.Sel.Dport = fromNetworkOrder(p.dport)
		info.Sel.DportMask = 0xffff
	}
	switch {
	case p.in:
		info.Dir = xfrmIn
	case p.forward:
		info.Dir = 2
	}
	if p.block {
		info.Action = 1
	}
	b := append([]byte(nil), info.Serialize()...)
	if !p.bypass && !p.block {
		b = append(b, nl.NewRtAttr(nl.XFRMA_TMPL, make([]byte, nl.SizeofXfrmUserTmpl)).Serialize()...)
	}
	if p.mark != 0 {
		b = append(b, uint32Attribute(nl.XFRMA_MARK, p.mark).Serialize()...)
	}
	return b
}

func coversTestFlow(table *policyTable) bool {
	return table.covers(netip.MustParseAddrPort("192.0.2.1:50000"), netip.MustParseAddrPort("192.0.2.2:3784"))
}

func TestWhichPoliciesCoverAFlow(t *testing.T) {
	type all = []testPolicy
	for name, test := range map[string]struct {
		policies all
		want     bool
	}{
		"none":                       {nil, false},
		"everything":                 {all{{}}, true},
		"a block":                    {all{{block: true}}, true},
		"its prefixes":               {all{{src: "192.0.2.1/32", dst: "192.0.0.9/16"}}, true},
		"the wrong way round":        {all{{src: "192.0.2.2/32", dst: "192.0.2.1/32"}}, false},
		"inbound":                    {all{{in: true, src: "192.0.2.2/32", dst: "192.0.2.1/32"}}, true},
		"forwarding":                 {all{{forward: true}}, false},
		"IPv6":                       {all{{dst: "::/0"}}, false},
		"TCP":                        {all{{proto: unix.IPPROTO_TCP}}, false},
		"its ports":                  {all{{proto: unix.IPPROTO_UDP, sport: 50000, dport: 3784}}, true},
		"another port":               {all{{dport: 4784}}, false},
		"another source port":        {all{{sport: 50001}}, false},
		"inbound to its port":        {all{{in: true, dport: 3784}}, true},
		"inbound from any one port":  {all{{in: true, sport: 50001}}, true},
		"a mark":                     {all{{mark: 42}}, false},
		"a better bypass":            {all{{priority: 9}, {bypass: true, dport: 3784, priority: 8}}, false},
		"an equal bypass":            {all{{priority: 9}, {bypass: true, priority: 9}}, true},
		"a bypass on one interface":  {all{{priority: 9}, {bypass: true, link: 3}}, true},
		"a bypass in one direction":  {all{{in: true, priority: 9}, {bypass: true}}, true},
		"a bypass for one peer port": {all{{in: true, priority: 9}, {in: true, bypass: true, sport: 3784}}, true},
	} {
		table := newPolicyTable()
		for i, p := range test.policies {
			table.absorb(nl.XFRM_MSG_NEWPOLICY, p.message(uint32(i)))
		}
		if got := coversTestFlow(table); got != test.want {
			t.Errorf("%s: covered is %t", name, got)
		}
	}
}

func TestThePolicyTableFollowsChanges(t *testing.T) {
	protect := testPolicy{}.message(7)
	expiry := func(hard byte) []byte { return append(testPolicy{bypass: true}.message(7), hard, 0, 0, 0, 0, 0, 0, 0) }
	deletion := append(make([]byte, nl.SizeofXfrmUserpolicyId), nl.NewRtAttr(nl.XFRMA_POLICY, protect).Serialize()...)
	table := newPolicyTable()
	for i, step := range []struct {
		kind    uint16
		message []byte
		want    bool
	}{
		{nl.XFRM_MSG_NEWPOLICY, protect, true},
		{nl.XFRM_MSG_POLEXPIRE, expiry(0), true},
		{nl.XFRM_MSG_POLEXPIRE, expiry(1), false},
		{nl.XFRM_MSG_UPDPOLICY, protect, true},
		{nl.XFRM_MSG_UPDPOLICY, testPolicy{bypass: true}.message(7), false},
		{xfrmGetDefault, []byte{2, 2, xfrmDefaultBlock}, false},
		{nl.XFRM_MSG_DELPOLICY, deletion, true},
		{xfrmGetDefault, []byte{2, xfrmDefaultBlock, 2}, false},
		{xfrmGetDefault, []byte{xfrmDefaultBlock, 2, 2}, true},
	} {
		table.absorb(step.kind, step.message)
		if got := coversTestFlow(table); got != step.want {
			t.Errorf("after step %d covered is %t", i, got)
		}
	}
	if len(table.byIndex)+len(table.byScope)+len(table.shapes) != 0 {
		t.Errorf("something is left in %+v", table)
	}
}
