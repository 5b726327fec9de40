package platform

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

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
	if !errors.Is(err, unix.EEXIST) {
		return err == nil, err
	}
	qdiscs, _ := netlink.QdiscList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: link}})
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return false, ErrIngressOnly
	}
	return false, nil
}
