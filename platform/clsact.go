package platform

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// FilterName starts the name of every bpf filter of ours.
const FilterName = "bfd-agent"

// madeByUs is an empty filter chain that marks a qdisc as ours. The ebpf HAL and the
// steering of LAGs share the qdisc, and either may be the last to leave it.
var madeByUs = netlink.NewChain(netlink.HANDLE_MIN_EGRESS, 0xbfd0)

// ErrIngressOnly says that an interface has the older qdisc ingress in the place
// of clsact. That would take an egress filter, and run it on what arrives.
var ErrIngressOnly = errors.New("its ingress qdisc leaves no room for egress filters; replace that with clsact")

// Clsact returns the qdisc that holds an interface's tc filters.
func Clsact(link int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
}

// AddClsact gives an interface that qdisc, and reports whether it had none.
func AddClsact(link int) (made bool, err error) {
	err = netlink.QdiscAdd(Clsact(link))
	if err == nil {
		markClsact(link)
		return true, nil
	}
	if !errors.Is(err, unix.EEXIST) {
		return false, err
	}
	qdiscs, _ := netlink.QdiscList(device(link))
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return false, ErrIngressOnly
	}
	return false, nil
}

// markClsact ignores errors: a qdisc without the mark only stays behind, empty.
func markClsact(link int) { _ = netlink.ChainAdd(device(link), madeByUs) }

// ReleaseClsact is for after the removal of filters. Once none of ours is left, a qdisc that
// AddClsact made is deleted, or left to the programs that have put filters into it since.
// The first release left no mark: unmarked says that one of its filters showed the qdisc to be ours.
func ReleaseClsact(link int, unmarked bool) error {
	if unmarked {
		markClsact(link)
	}
	chains, _ := netlink.ChainList(device(link), madeByUs.Parent)
	if !slices.ContainsFunc(chains, func(c netlink.Chain) bool { return c.Chain == madeByUs.Chain }) {
		return nil
	}
	arriving, ingressErr := netlink.FilterList(device(link), netlink.HANDLE_MIN_INGRESS)
	leaving, egressErr := netlink.FilterList(device(link), netlink.HANDLE_MIN_EGRESS)
	filters := slices.Concat(arriving, leaving)
	err := errors.Join(ingressErr, egressErr)
	switch {
	case errors.Is(err, netlink.ErrDumpInterrupted):
		return nil // somebody is changing its filters
	case err != nil, slices.ContainsFunc(filters, isOurFilter):
	case len(filters) == 0:
		err = netlink.QdiscDel(Clsact(link))
	default:
		err = netlink.ChainDel(device(link), madeByUs)
	}
	// The interface or the qdisc may have gone meanwhile.
	if err == nil || errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return fmt.Errorf("remove the clsact qdisc from interface %d: %w", link, err)
}

func isOurFilter(filter netlink.Filter) bool {
	if program, ok := filter.(*netlink.BpfFilter); ok {
		return strings.HasPrefix(program.Name, FilterName)
	}
	return isDiversion(filter)
}

func device(link int) netlink.Link { return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: link}} }
