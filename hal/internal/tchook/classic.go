package tchook

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	filterName = platform.FilterName

	// A filter's handle is handleBase with two flags. By one, the first release remembered
	// that it had made the qdisc. The other tells a filter from the one that it takes over from.
	handleBase      = 0xbfd0
	handleOwner     = 1
	handleAlternate = 2

	// ModestPriority is for a filter that need not be first. A priority holds filters of one kind
	// only, so we leave the small ones, which scripts name, free for as long as we can. This is
	// still ahead of those that the kernel gives to filters that name none.
	ModestPriority = 0x7fd0

	// A priority may be held by a classifier that lists no filter. We try this many.
	priorityAttempts = 16
)

// Classic attaches programs as filters of a clsact qdisc, or of an ingress qdisc
// that somebody else made.
type Classic struct{}

// A chain is the filters on a hook, in the order in which they run.
type chain struct {
	ours   []*netlink.BpfFilter
	others []netlink.Filter
	ahead  int // how many of others run before the first of ours
}

func (Classic) list(h Hook) (chain, error) {
	all, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.Link}}, h.parent)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return chain{}, fmt.Errorf("list the tc filters of interface %d: %w", h.Link, err)
	}
	var c chain
	for _, filter := range all {
		if f, ok := filter.(*netlink.BpfFilter); ok && strings.HasPrefix(f.Name, filterName) {
			c.ours = append(c.ours, f)
			continue
		}
		if number := filter.Attrs().Chain; number != nil && *number != 0 {
			continue
		}
		c.others = append(c.others, filter)
		if len(c.ours) == 0 {
			c.ahead++
		}
	}
	return c, nil
}

// Find implements Attacher.
func (c Classic) Find(h Hook) (all []Found, err error) {
	filters, err := c.list(h)
	for _, filter := range filters.ours {
		all = append(all, Found{ID: ebpf.ProgramID(filter.Id), Name: filter.Name})
	}
	return all, err
}

// frontmost returns the priority that puts a new filter of ours ahead of as many
// others as can be, and how many stay ahead of it. Among bpf filters of one
// priority the newest runs first.
func frontmost(others []netlink.Filter, preferred uint16) (priority uint16, ahead int) {
	free := uint16(1)
	for i, other := range others {
		attrs := other.Attrs()
		if attrs.Priority > free {
			return max(free, min(attrs.Priority-1, preferred)), i
		}
		if other.Type() == "bpf" && attrs.Protocol == unix.ETH_P_ALL {
			return attrs.Priority, i
		}
		free = attrs.Priority + 1
	}
	return max(free, preferred), len(others)
}

// InFront reports whether the first filter of ours is as far forward as it can get.
func (c chain) inFront() bool {
	_, ahead := frontmost(c.others, 1)
	return len(c.ours) > 0 && c.ahead <= ahead
}

// Standing implements Attacher.
func (c Classic) Standing(h Hook, p Program) (Standing, error) {
	filters, err := c.list(h)
	switch {
	case len(filters.ours) == 0 || ebpf.ProgramID(filters.ours[0].Id) != p.id:
		return Absent, err
	case filters.inFront():
		return InFront, nil
	}
	return Behind, nil
}

// Attach implements Attacher.
func (c Classic) Attach(h Hook, p Program) error {
	filters, err := c.list(h)
	if err != nil {
		return err
	}
	filter := newFilter(h, p)
	surplus := filters.ours
	if filters.inFront() {
		filter.Handle = filters.ours[0].Handle
		filter.Priority = filters.ours[0].Priority
		surplus = surplus[1:]
		err = netlink.FilterReplace(filter)
	} else {
		err = c.add(filter, filters, p.priority)
	}
	if err != nil {
		return fmt.Errorf("attach a tc filter to interface %d: %w", h.Link, err)
	}
	return c.remove(surplus)
}

func newFilter(h Hook, p Program) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: h.Link, Parent: h.parent, Protocol: unix.ETH_P_ALL},
		Fd:          p.FD(), Name: p.filterName, DirectAction: true,
	}
}

// AttachAhead implements Attacher.
func (c Classic) AttachAhead(h Hook, p Program) (bool, error) {
	filters, err := c.list(h)
	if len(filters.ours) == 0 {
		return false, err
	}
	last := len(filters.ours) - 1
	if err := c.remove(filters.ours[:last]); err != nil {
		return true, err
	}
	filter := newFilter(h, p)
	filter.Priority = filters.ours[last].Priority // where the newest runs first
	filter.Handle = filters.ours[last].Handle ^ handleAlternate
	if err := netlink.FilterAdd(filter); err != nil {
		return true, fmt.Errorf("attach a tc filter to interface %d: %w", h.Link, err)
	}
	return true, nil
}

// KeepFirst implements Attacher.
func (c Classic) KeepFirst(h Hook) error {
	filters, err := c.list(h)
	if len(filters.ours) == 0 {
		return err
	}
	return c.remove(filters.ours[1:])
}

// add puts a new filter in front, where it takes over from any that we have.
func (c Classic) add(filter *netlink.BpfFilter, filters chain, preferred uint16) error {
	_, err := platform.AddClsact(filter.LinkIndex)
	if err != nil && !errors.Is(err, platform.ErrIngressOnly) {
		return err
	}
	filter.Handle = handleBase
	if len(filters.ours) > 0 {
		filter.Handle = filters.ours[0].Handle ^ handleAlternate
		// An agent that died between adding and removing left the other handle taken.
		if err := c.remove(filters.ours[1:]); err != nil {
			return err
		}
	}
	filter.Priority, _ = frontmost(filters.others, preferred)
	for range priorityAttempts {
		err = netlink.FilterAdd(filter)
		if !errors.Is(err, unix.EINVAL) {
			break
		}
		filter.Priority++
	}
	return err
}

func (Classic) remove(filters []*netlink.BpfFilter) error {
	for _, f := range filters {
		err := netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: f.FilterAttrs, FilterType: "bpf"})
		if err != nil && !LinkGone(err) && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove a tc filter from interface %d: %w", f.LinkIndex, err)
		}
	}
	return nil
}

// Detach also removes the qdisc, if we made it and nothing else is in it.
func (c Classic) Detach(link int, sides ...Side) error {
	owner := false
	for _, side := range sides {
		filters, err := c.list(Hook{link, side})
		if err != nil && !LinkGone(err) {
			return err
		}
		owner = owner || slices.ContainsFunc(filters.ours, ownsQdisc)
		if err := c.remove(filters.ours); err != nil {
			return err
		}
	}
	return platform.ReleaseClsact(link, owner)
}

func ownsQdisc(f *netlink.BpfFilter) bool { return f.Handle&handleOwner != 0 }
