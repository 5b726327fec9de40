package bench

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

const (
	pods = 500
	// podEvery is the time from one pod to the next. No node starts them faster.
	podEvery = 20 * time.Millisecond
)

func (b *bench) pods() error {
	w := sessions(1, 1000)
	w.more = "interfaces: [{match: 'eth*', unsolicited: {from: [0.0.0.0/0]}}]\n"
	row := b.row("CPU of the process while 500 pod interfaces come and go, 50 a second", "< 2% of a core")
	return b.each(ours, w, func(t *trial) error {
		inside, err := lab.NewHost()
		if err != nil {
			return err
		}
		defer inside.Close()
		start := time.Now()
		used, err := t.spentOn(func() error {
			return errors.Join(forEachPod(func(n int) error { return t.addPod(n, inside) }), forEachPod(t.removePod))
		})
		share := used.Seconds() / (time.Since(start) - aftermath).Seconds()
		row.set(t.name, fmt.Sprintf("%.2f%% of a core", 100*share), t.far.Tally().Up == 1 && share < 0.02)
		return err
	})
}

func forEachPod(change func(n int) error) error {
	turn := time.NewTicker(podEvery)
	defer turn.Stop()
	for n := range pods {
		<-turn.C
		if err := change(n); err != nil {
			return err
		}
	}
	return nil
}

// addPod does what a container network does on the host: it makes a veth, with a qdisc and a route.
func (t *trial) addPod(n int, inside *lab.Host) error {
	name := fmt.Sprint("lxc", n)
	if err := lab.Join(t.near, name, inside, name); err != nil {
		return err
	}
	link, err := t.near.Netlink.LinkByName(name)
	if err != nil {
		return err
	}
	index := link.Attrs().Index
	place := netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	clsact := &netlink.Clsact{QdiscAttrs: place}
	pod := &net.IPNet{IP: net.IP{172, 20, byte(n >> 8), byte(n)}, Mask: net.CIDRMask(32, 32)}
	route := &netlink.Route{LinkIndex: index, Dst: pod, Scope: netlink.SCOPE_LINK}
	return errors.Join(t.near.Netlink.QdiscAdd(clsact), t.near.Netlink.RouteAdd(route))
}

func (t *trial) removePod(n int) error {
	return t.near.Netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("lxc", n)}})
}
