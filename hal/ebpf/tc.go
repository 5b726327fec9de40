package ebpf

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	ingress = netlink.HANDLE_MIN_INGRESS
	egress  = netlink.HANDLE_MIN_EGRESS

	// filterName starts the name of every filter of ours.
	filterName = "bfd-agent"

	// A filter's handle remembers whether we also made its qdisc.
	handleGuest = 0xbfd0
	handleOwner = 0xbfd1

	// We take the first priority that no filter of another kind holds. Ours
	// passes on what it does not consume, so running first harms nobody.
	lastPriority = 16
)

// findFilter returns our filter on one side of a link, and how many others are there.
func findFilter(link int, side uint32) (ours *netlink.BpfFilter, others int, err error) {
	all, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: link}}, side)
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		err = nil
	}
	for _, filter := range all {
		if f, ok := filter.(*netlink.BpfFilter); ok && strings.HasPrefix(f.Name, filterName) {
			ours = f
		} else {
			others++
		}
	}
	return ours, others, err
}

// attach puts program on one side of a link, and reports whether no filter of
// ours was there. An older program is replaced in one step, without a gap.
func attach(link int, side uint32, program *ebpf.Program, name string) (added bool, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("attach a tc filter to interface %d: %w", link, err)
		}
	}()
	old, _, err := findFilter(link, side)
	if err != nil {
		return false, err
	}
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: link, Parent: side, Handle: handleOwner, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: name, DirectAction: true,
	}
	if old != nil {
		if info, err := program.Info(); err == nil {
			if id, _ := info.ID(); int(id) == old.Id {
				return false, nil
			}
		}
		filter.Handle = old.Handle
		filter.Priority = old.Priority
		return false, netlink.FilterReplace(filter)
	}
	made, err := platform.AddClsact(link)
	if err != nil && !errors.Is(err, platform.ErrIngressOnly) {
		return false, err
	}
	if !made {
		filter.Handle = handleGuest
	}
	for filter.Priority = 1; ; filter.Priority++ {
		err = netlink.FilterAdd(filter)
		if !errors.Is(err, unix.EINVAL) || filter.Priority == lastPriority {
			return true, err
		}
	}
}

// detach removes our filters from a link, and their qdisc if we made it and
// nobody else uses it.
func detach(link int) error {
	owner := false
	others := 0
	for _, side := range []uint32{ingress, egress} {
		ours, n, err := findFilter(link, side)
		others += n
		if err == nil && ours != nil {
			owner = owner || ours.Handle == handleOwner
			err = netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: ours.FilterAttrs, FilterType: "bpf"})
		}
		if err != nil && !linkGone(err) {
			return fmt.Errorf("remove a tc filter from interface %d: %w", link, err)
		}
	}
	if owner && others == 0 {
		if err := netlink.QdiscDel(platform.Clsact(link)); err != nil && !linkGone(err) {
			return fmt.Errorf("remove the clsact qdisc from interface %d: %w", link, err)
		}
	}
	return nil
}

func linkGone(err error) bool { return errors.Is(err, unix.ENODEV) }
