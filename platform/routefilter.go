package platform

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A routing daemon may change a million routes, of which a few concern us. A socket
// filter has the kernel drop the news of the others before it wakes anybody.

// maxRanges bounds the filter for each family, so that it fits a socket's memory for options.
const maxRanges = 24

var routeGroups = []int{
	unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE,
	unix.RTNLGRP_NEXTHOP,
}

// A routeInterest says which routes somebody has to hear of.
type routeInterest struct {
	all      bool
	covering []netip.Addr // or else those whose prefix holds one of these
}

func (i routeInterest) none() bool { return !i.all && len(i.covering) == 0 }

// subscribe has the monitor receive the routes of interest, and perhaps more, with all rules
// and next hop objects. Without any interest it receives nothing. Unless ownPort is zero,
// it leaves out what that netlink port has caused.
func (m *monitor) subscribe(interest routeInterest, ownPort uint32) error {
	if interest.none() {
		return m.setMembership(unix.NETLINK_DROP_MEMBERSHIP, routeGroups)
	}
	err := m.setFilter(routeFilter(interest, ownPort))
	if err != nil {
		// The last filter would hide routes that are now wanted, and this one needs no room.
		err = m.setFilter(routeFilter(routeInterest{all: true}, ownPort))
	}
	return errors.Join(err, m.setMembership(unix.NETLINK_ADD_MEMBERSHIP, routeGroups))
}

// An addressRange has both its ends in it.
type addressRange struct{ first, last netip.Addr }

// coverWithRanges returns at most maxRanges ranges that hold all addresses, which are sorted
// and of one family. It leaves out the widest gaps between them.
func coverWithRanges(sorted []netip.Addr) (ranges []addressRange) {
	if len(sorted) == 0 {
		return nil
	}
	type gap struct{ before, sharedBits int }
	var gaps []gap
	for i := 1; i < len(sorted); i++ {
		gaps = append(gaps, gap{i, sharedBits(sorted[i-1], sorted[i])})
	}
	slices.SortFunc(gaps, func(a, b gap) int { return cmp.Compare(a.sharedBits, b.sharedBits) })
	ends := []int{len(sorted)}
	for _, g := range gaps[:min(len(gaps), maxRanges-1)] {
		ends = append(ends, g.before)
	}
	slices.Sort(ends)
	start := 0
	for _, end := range ends {
		ranges = append(ranges, addressRange{sorted[start], sorted[end-1]})
		start = end
	}
	return ranges
}

func sharedBits(a, b netip.Addr) int {
	these := a.As16()
	those := b.As16()
	for i := range these {
		if these[i] != those[i] {
			return 8*i + bits.LeadingZeros8(these[i]^those[i])
		}
	}
	return 128
}

// Where a route message has its fields.
const (
	typeAt         = uint32(unsafe.Offsetof(unix.NlMsghdr{}.Type))
	portAt         = uint32(unsafe.Offsetof(unix.NlMsghdr{}.Pid))
	familyAt       = unix.SizeofNlMsghdr + uint32(unsafe.Offsetof(unix.RtMsg{}.Family))
	prefixLengthAt = unix.SizeofNlMsghdr + uint32(unsafe.Offsetof(unix.RtMsg{}.Dst_len))
	attributesAt   = unix.SizeofNlMsghdr + unix.SizeofRtMsg
)

// The filter keeps each 32-bit word of the prefix's first and last address in its scratch memory.
const (
	firstWords = 0
	lastWords  = 4
)

var (
	accept = bpf.RetConstant{Val: math.MaxUint32}
	reject = bpf.RetConstant{}
)

// asLoaded16 and asLoaded32 return a header's field as a filter sees it, which loads big-endian.
func asLoaded16(v uint16) uint32 { return uint32(fromNetworkOrder(v)) }

func asLoaded32(v uint32) uint32 {
	return binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, v))
}

func routeFilter(interest routeInterest, ownPort uint32) (program []bpf.Instruction) {
	if ownPort != 0 {
		program = append(program,
			bpf.LoadAbsolute{Off: portAt, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: asLoaded32(ownPort), SkipFalse: 1},
			reject)
	}
	if interest.all {
		return append(program, accept)
	}
	sorted := slices.Compact(slices.SortedFunc(slices.Values(interest.covering), netip.Addr.Compare))
	firstIPv6 := slices.IndexFunc(sorted, netip.Addr.Is6)
	if firstIPv6 < 0 {
		firstIPv6 = len(sorted)
	}
	ipv4 := matchPrefix(1, coverWithRanges(sorted[:firstIPv6]))
	ipv6 := matchPrefix(4, coverWithRanges(sorted[firstIPv6:]))
	return slices.Concat(program, []bpf.Instruction{
		bpf.LoadAbsolute{Off: typeAt, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: asLoaded16(unix.RTM_NEWROUTE), SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: asLoaded16(unix.RTM_DELROUTE), SkipTrue: 1},
		accept,

		// X becomes the place of the destination. A default route has none.
		bpf.LoadConstant{Dst: bpf.RegA, Val: attributesAt},
		bpf.LoadConstant{Dst: bpf.RegX, Val: unix.RTA_DST},
		bpf.LoadExtension{Num: bpf.ExtNetlinkAttr},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipFalse: 1},
		accept,
		bpf.TAX{},

		bpf.LoadAbsolute{Off: familyAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.AF_INET, SkipTrue: 1},
		bpf.Jump{Skip: uint32(len(ipv4))},
	}, ipv4, ipv6)
}

// matchPrefix accepts a prefix of so many words if it overlaps one of the ranges, and else rejects it.
func matchPrefix(words int, ranges []addressRange) (program []bpf.Instruction) {
	for word := range words {
		program = append(program,
			bpf.LoadIndirect{Off: uint32(unix.SizeofRtAttr + 4*word), Size: 4},
			bpf.StoreScratch{Src: bpf.RegA, N: firstWords + word})
	}
	for word := range words {
		program = append(program, storeLastWord(word)...)
	}
	for _, r := range ranges {
		program = append(program, acceptOverlap(r)...)
	}
	return append(program, reject)
}

// storeLastWord sets the bits of one word that lie past the prefix's length.
func storeLastWord(word int) []bpf.Instruction {
	start := uint32(32 * word)
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: prefixLengthAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: start + 32, SkipTrue: 2},
		bpf.LoadConstant{Dst: bpf.RegA, Val: 0},
		bpf.Jump{Skip: 6},

		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: start, SkipTrue: 1},
		bpf.LoadConstant{Dst: bpf.RegA, Val: start},
		bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: start},
		bpf.TAX{},
		bpf.LoadConstant{Dst: bpf.RegA, Val: math.MaxUint32},
		bpf.ALUOpX{Op: bpf.ALUOpShiftRight},

		bpf.LoadScratch{Dst: bpf.RegX, N: firstWords + word},
		bpf.ALUOpX{Op: bpf.ALUOpOr},
		bpf.StoreScratch{Src: bpf.RegA, N: lastWords + word},
	}
}

// acceptOverlap compares words up to the first in which the range's ends differ. Past that
// the range may hold any value.
func acceptOverlap(r addressRange) []bpf.Instruction {
	first := r.first.AsSlice()
	last := r.last.AsSlice()
	words := len(first) / 4
	if r.first.Is6() {
		words = min(words, sharedBits(r.first, r.last)/32+1)
	}
	var program []bpf.Instruction
	for word := range words {
		left := uint8(4 * (words - word - 1)) // instructions of the words that follow
		program = append(program,
			bpf.LoadScratch{Dst: bpf.RegA, N: firstWords + word},
			bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: binary.BigEndian.Uint32(last[4*word:]), SkipTrue: left + 3},
			bpf.LoadScratch{Dst: bpf.RegA, N: lastWords + word},
			bpf.JumpIf{Cond: bpf.JumpLessThan, Val: binary.BigEndian.Uint32(first[4*word:]), SkipTrue: left + 1})
	}
	return append(program, accept)
}
