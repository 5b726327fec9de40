package platform

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Our egress filters on a LAG member are known by their priority. The first release
// gave the redirect priorityOwner where it had made the qdisc.
const (
	priorityPass     = 0xbfd0
	priorityRedirect = 0xbfd1
	priorityOwner    = 0xbfd2
)

// Steer has a bond or team send its traffic by the members in use, and not by
// those in avoid. It is idempotent.
//
// A LAG with one active member is told to pick another. One that balances cannot
// be told to leave a member out, so what it sends there is redirected to a
// sibling, until Undivert.
func Steer(lag Link, avoid, use []Link) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("steer %s: %w", lag.Name, err)
		}
	}()
	activate := activateInBond
	if lag.Kind == "team" {
		activate = activateInTeam
	}
	done, err := activate(lag.Index, func(active, preferred int) int {
		is := func(index int) func(Link) bool { return func(l Link) bool { return l.Index == index } }
		switch {
		case slices.ContainsFunc(use, is(preferred)):
			return preferred
		case slices.ContainsFunc(avoid, is(active)):
			return use[0].Index
		}
		return active
	})
	if done || err != nil {
		return err
	}
	distributing := slices.DeleteFunc(slices.Clone(use), standsBy)
	if len(distributing) > 0 {
		use = distributing
	}
	for _, member := range avoid {
		err = errors.Join(err, divert(member.Index, use[member.Index%len(use)].Index))
	}
	return err
}

// standsBy reports whether a bond sends nothing by a member, as when LACP has left
// it out of the active aggregator.
func standsBy(member Link) bool {
	link, err := netlink.LinkByIndex(member.Index)
	if err != nil {
		return true
	}
	slave, ok := link.Attrs().Slave.(*netlink.BondSlave)
	return ok && slave.State == netlink.BondStateBackup
}

// activateInBond has choose pick the active member, and reports whether the bond
// needs nothing more.
func activateInBond(index int, choose func(active, preferred int) int) (done bool, err error) {
	link, err := netlink.LinkByIndex(index)
	bond, ok := link.(*netlink.Bond)
	switch {
	case !ok || bond.Mode == netlink.BOND_MODE_BROADCAST:
		return true, err
	case bond.Mode == netlink.BOND_MODE_BALANCE_TLB || bond.Mode == netlink.BOND_MODE_BALANCE_ALB:
		return true, fmt.Errorf("in mode %v each member has its own MAC, so no other can send for it", bond.Mode)
	case bond.Mode != netlink.BOND_MODE_ACTIVE_BACKUP:
		return false, nil
	}
	chosen := choose(bond.ActiveSlave, bond.Primary)
	if chosen != bond.ActiveSlave {
		change := netlink.NewLinkBond(netlink.LinkAttrs{Index: index, Name: bond.Name, TxQLen: -1})
		change.ActiveSlave = chosen
		err = netlink.LinkModify(change)
	}
	return true, err
}

func isDiversion(filter netlink.Filter) bool {
	u32, ok := filter.(*netlink.U32)
	return ok && u32.Priority >= priorityPass && u32.Priority <= priorityOwner
}

// diversion returns a member's redirect if it has one, and whether it has any filter of Steer's.
func diversion(member int) (redirect *netlink.U32, ours bool) {
	filters, _ := netlink.FilterList(device(member), netlink.HANDLE_MIN_EGRESS)
	for _, filter := range filters {
		if !isDiversion(filter) {
			continue
		}
		ours = true
		if filter.Attrs().Priority != priorityPass {
			redirect, _ = filter.(*netlink.U32)
		}
	}
	return redirect, ours
}

// Diverted reports whether Steer has left filters on an interface.
func Diverted(member int) bool {
	_, ours := diversion(member)
	return ours
}

func egressFilter(member int, priority uint16) netlink.FilterAttrs {
	return netlink.FilterAttrs{
		LinkIndex: member, Parent: netlink.HANDLE_MIN_EGRESS, Priority: priority, Protocol: unix.ETH_P_ALL,
	}
}

func divert(member, to int) error {
	if redirect, _ := diversion(member); redirect != nil && redirect.RedirIndex == to {
		return nil
	}
	if err := Readmit(member); err != nil {
		return err
	}
	if _, err := AddClsact(member); err != nil {
		return err
	}
	// Micro-BFD stays on the member, and so do LACP and LLDP. Offsets count from
	// the end of the Ethernet header.
	for _, destination := range [][]netlink.TcU32Key{
		{
			{Off: -ethernetLen, Val: 0x01005e90, Mask: 0xffffffff},
			{Off: 4 - ethernetLen, Val: 0x00010000, Mask: 0xffff0000},
		},
		{{Off: -ethernetLen, Val: 0x0180c200, Mask: 0xffffffff}},
	} {
		selector := &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: destination}
		pass := &netlink.U32{FilterAttrs: egressFilter(member, priorityPass), ClassId: 1, Sel: selector}
		if err := netlink.FilterAdd(pass); err != nil {
			return fmt.Errorf("add a u32 filter: %w", err)
		}
	}
	mirred := []netlink.Action{netlink.NewMirredAction(to)}
	redirect := &netlink.U32{FilterAttrs: egressFilter(member, priorityRedirect), Actions: mirred}
	if err := netlink.FilterAdd(redirect); err != nil {
		return fmt.Errorf("add a mirred action: %w", err)
	}
	return nil
}

// Readmit lets a member carry its own traffic again. The qdisc that held its filters stays, since
// the kernel drops an interface's frames for a moment when that goes.
func Readmit(member int) error {
	redirect, ours := diversion(member)
	if !ours {
		return nil
	}
	if redirect != nil && redirect.Priority == priorityOwner {
		markClsact(member)
	}
	for _, priority := range []uint16{priorityOwner, priorityRedirect, priorityPass} {
		err := netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: egressFilter(member, priority), FilterType: "u32"})
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove a tc filter from interface %d: %w", member, err)
		}
	}
	return nil
}

// Undivert is Readmit, and removes that qdisc too if Steer made it.
func Undivert(member int) error {
	if err := Readmit(member); err != nil {
		return err
	}
	return ReleaseClsact(member, false)
}
