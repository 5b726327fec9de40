package platform

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"syscall"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// What the netlink package lacks of linux/xfrm.h.
const (
	xfrmGetDefault   = 0x28 // XFRM_MSG_GETDEFAULT, since Linux 5.16
	xfrmDefaultBlock = 1    // XFRM_USERPOLICY_BLOCK
	xfrmIn           = 0
	xfrmOut          = 1
	xfrmActionAllow  = 0
)

// xfrmDefaults is struct xfrm_userpolicy_default.
type xfrmDefaults struct{ In, Forward, Out uint8 }

// xfrmExpiry is struct xfrm_user_polexpire.
type xfrmExpiry struct {
	policy nl.XfrmUserpolicyInfo
	hard   uint8
}

// A portMatch is the part of a selector that tests one port.
type portMatch struct{ port, mask uint16 }

func (m portMatch) matches(port uint16) bool { return (port^m.port)&m.mask == 0 }

// A policyScope is a policy's direction and the addresses that it applies to.
type policyScope struct {
	outbound bool
	src, dst netip.Prefix
}

// A policyShape is what scopes with the same prefix lengths have in common.
type policyShape struct {
	outbound, ipv6   bool
	srcBits, dstBits int
}

func (s policyScope) shape() policyShape {
	return policyShape{s.outbound, s.dst.Addr().Is6(), s.src.Bits(), s.dst.Bits()}
}

// A policy is an IPsec policy that can apply to unmarked UDP.
type policy struct {
	policyScope
	index            uint32
	priority         uint32 // the lowest wins
	srcPort, dstPort portMatch
	bypass           bool // it lets packets pass in the clear
	conditional      bool // it also depends on what a flow does not tell, such as the interface
}

// A policyTable mirrors the kernel's IPsec policies. A flow is looked up once for
// each shape, so the cost does not grow with the tunnels of a VPN gateway.
type policyTable struct {
	byIndex           map[uint32]policy
	byScope           map[policyScope][]policy
	shapes            map[policyShape]int
	blockIn, blockOut bool  // what no policy matches is dropped
	unreadable        error // why the table is not known
}

func newPolicyTable() *policyTable {
	return &policyTable{
		byIndex: map[uint32]policy{},
		byScope: map[policyScope][]policy{},
		shapes:  map[policyShape]int{},
	}
}

// UnderIPsec reports whether an IPsec policy may protect or block the UDP datagrams
// from src to dst, or those that come from any port of dst's address to the same
// port at src's. In doubt it says yes. An error means that the policies cannot be read.
func (n *Network) UnderIPsec(src, dst netip.AddrPort) (bool, error) {
	n.policyMu.RLock()
	defer n.policyMu.RUnlock()
	return n.policies.covers(src, dst), n.policies.unreadable
}

func (t *policyTable) covers(src, dst netip.AddrPort) bool {
	back := netip.AddrPortFrom(src.Addr(), dst.Port())
	return t.coversDirection(true, src, dst) || t.coversDirection(false, dst, back)
}

// coversDirection is true unless the winning policy is sure to be a bypass, or there
// is none and no default blocks. The source port of what comes in is not known.
func (t *policyTable) coversDirection(outbound bool, src, dst netip.AddrPort) bool {
	const none = math.MaxUint32 + 1
	bestBypass := uint64(none)
	bestOther := uint64(none)
	for shape := range t.shapes {
		if shape.outbound != outbound || shape.ipv6 != dst.Addr().Is6() {
			continue
		}
		scope := policyScope{
			outbound: outbound,
			src:      netip.PrefixFrom(src.Addr(), shape.srcBits).Masked(),
			dst:      netip.PrefixFrom(dst.Addr(), shape.dstBits).Masked(),
		}
		for _, p := range t.byScope[scope] {
			certain := !p.conditional && (outbound || p.srcPort.mask == 0)
			switch {
			case !p.dstPort.matches(dst.Port()), outbound && !p.srcPort.matches(src.Port()):
			case !p.bypass:
				bestOther = min(bestOther, uint64(p.priority))
			case certain:
				bestBypass = min(bestBypass, uint64(p.priority))
			}
		}
	}
	if bestBypass == none && bestOther == none {
		return outbound && t.blockOut || !outbound && t.blockIn
	}
	return bestOther <= bestBypass
}

func (t *policyTable) add(p policy) {
	t.byIndex[p.index] = p
	t.byScope[p.policyScope] = append(t.byScope[p.policyScope], p)
	t.shapes[p.shape()]++
}

func (t *policyTable) remove(index uint32) {
	p, known := t.byIndex[index]
	if !known {
		return
	}
	delete(t.byIndex, index)
	t.byScope[p.policyScope] = slices.DeleteFunc(t.byScope[p.policyScope], func(q policy) bool { return q == p })
	if len(t.byScope[p.policyScope]) == 0 {
		delete(t.byScope, p.policyScope)
	}
	t.shapes[p.shape()]--
	if t.shapes[p.shape()] == 0 {
		delete(t.shapes, p.shape())
	}
}

// absorb applies a message, and returns false if only a new dump can tell its effect.
func (t *policyTable) absorb(kind uint16, b []byte) bool {
	const infoLen = nl.SizeofXfrmUserpolicyInfo
	switch {
	case (kind == nl.XFRM_MSG_NEWPOLICY || kind == nl.XFRM_MSG_UPDPOLICY) && len(b) >= infoLen:
		p, relevant := parsePolicy(b)
		t.remove(p.index)
		if relevant {
			t.add(p)
		}
	case kind == nl.XFRM_MSG_DELPOLICY && len(b) >= nl.SizeofXfrmUserpolicyId:
		for kind, value := range attributes(b[nl.SizeofXfrmUserpolicyId:]) {
			if kind == nl.XFRMA_POLICY && len(value) >= infoLen {
				t.remove(nl.DeserializeXfrmUserpolicyInfo(value).Index)
			}
		}
	case kind == nl.XFRM_MSG_POLEXPIRE && len(b) >= int(unsafe.Sizeof(xfrmExpiry{})):
		expiry := (*xfrmExpiry)(unsafe.Pointer(&b[0]))
		if expiry.hard != 0 {
			t.remove(expiry.policy.Index)
		}
	case kind == xfrmGetDefault:
		defaults, _ := decode[xfrmDefaults](b)
		t.blockIn = defaults.In == xfrmDefaultBlock
		t.blockOut = defaults.Out == xfrmDefaultBlock
	case kind == nl.XFRM_MSG_FLUSHPOLICY:
		return false
	}
	return true
}

// parsePolicy also reports whether the policy can apply to us. Those for forwarding,
// for one socket, for a mark or for an xfrm interface cannot.
func parsePolicy(b []byte) (p policy, relevant bool) {
	info := nl.DeserializeXfrmUserpolicyInfo(b)
	selector := &info.Sel
	addressLen := 4
	if selector.Family == unix.AF_INET6 {
		addressLen = 16
	}
	prefix := func(address []byte, bits uint8) netip.Prefix {
		addr, _ := netip.AddrFromSlice(address[:addressLen])
		return netip.PrefixFrom(addr, int(bits)).Masked()
	}
	p = policy{
		policyScope: policyScope{
			outbound: info.Dir == xfrmOut,
			src:      prefix(selector.Saddr[:], selector.PrefixlenS),
			dst:      prefix(selector.Daddr[:], selector.PrefixlenD),
		},
		index:       info.Index,
		priority:    info.Priority,
		srcPort:     portMatch{fromNetworkOrder(selector.Sport), fromNetworkOrder(selector.SportMask)},
		dstPort:     portMatch{fromNetworkOrder(selector.Dport), fromNetworkOrder(selector.DportMask)},
		bypass:      info.Action == xfrmActionAllow,
		conditional: selector.Ifindex != 0,
	}
	relevant = (info.Dir == xfrmIn || info.Dir == xfrmOut) &&
		(selector.Proto == 0 || selector.Proto == unix.IPPROTO_UDP)
	for kind, value := range attributes(b[nl.SizeofXfrmUserpolicyInfo:]) {
		switch kind {
		case nl.XFRMA_TMPL:
			p.bypass = false
		case nl.XFRMA_MARK, nl.XFRMA_IF_ID:
			relevant = relevant && uint32Of(value) == 0
		case nl.XFRMA_SEC_CTX:
			p.conditional = true
		case nl.XFRMA_POLICY_TYPE:
			// A sub-policy is looked up before the main ones, whatever its priority.
			if len(value) > 0 && value[0] != 0 {
				p.priority = 0
				p.conditional = true
			}
		}
	}
	return p, relevant
}

func fromNetworkOrder(v uint16) uint16 {
	return binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, v))
}

// openPolicies reads the policies and starts to follow them. It cannot fail: a kernel
// without xfrm has none, and any other trouble is for UnderIPsec to tell.
func (n *Network) openPolicies() {
	n.policies = newPolicyTable()
	var err error
	n.xfrm, err = openMonitorOn(unix.NETLINK_XFRM, 4<<20, nl.XFRMNLGRP_POLICY, nl.XFRMNLGRP_EXPIRE)
	if err == nil {
		err = n.reloadPolicies()
	}
	switch {
	case err == nil:
		n.running.Go(func() { n.xfrm.follow(n.applyPolicies, n.reloadPolicies) })
	case errors.Is(err, unix.EPERM):
		n.policies.unreadable = errors.New("IPsec policies cannot be read without CAP_NET_ADMIN")
	case !errors.Is(err, unix.EPROTONOSUPPORT):
		n.policies.unreadable = fmt.Errorf("IPsec policies cannot be read: %w", err)
	}
}

func (n *Network) reloadPolicies() error {
	table := newPolicyTable()
	request := nl.NewNetlinkRequest(nl.XFRM_MSG_GETPOLICY, unix.NLM_F_DUMP)
	err := request.ExecuteIter(unix.NETLINK_XFRM, nl.XFRM_MSG_NEWPOLICY, func(b []byte) bool {
		return table.absorb(nl.XFRM_MSG_NEWPOLICY, b)
	})
	if err != nil {
		return err
	}
	request = nl.NewNetlinkRequest(xfrmGetDefault, 0)
	request.AddRawData(make([]byte, 4))
	err = request.ExecuteIter(unix.NETLINK_XFRM, xfrmGetDefault, func(b []byte) bool {
		return table.absorb(xfrmGetDefault, b)
	})
	if err != nil && !errors.Is(err, unix.EINVAL) { // an older kernel has no defaults
		return err
	}
	n.policyMu.Lock()
	n.policies = table
	n.policyMu.Unlock()
	n.publish(Changes{IPsec: true})
	return nil
}

func (n *Network) applyPolicies(messages []syscall.NetlinkMessage) (complete bool) {
	complete = true
	n.policyMu.Lock()
	for _, m := range messages {
		complete = n.policies.absorb(m.Header.Type, m.Data) && complete
	}
	n.policyMu.Unlock()
	n.publish(Changes{IPsec: true})
	return complete
}
