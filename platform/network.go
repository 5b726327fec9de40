// Package platform is what the agent needs from Linux: a live view of links,
// addresses, neighbours and IPsec policies, route lookups, routes and rules of our
// own, LAG steering, and UDP frames.
//
// Everything acts on the network namespace of the process. A Network may be
// used from any goroutine; goroutines of its own keep it current.
package platform

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// After a link or its link-local address has come or gone, news gathers for a while. Each batch costs time for
// every link of the host, and the while grows likewise. So the pods of a cluster's node cost a bounded share of a core.
const (
	restPerLink = 2 * time.Millisecond
	longestRest = 300 * time.Millisecond
)

// A Network mirrors the kernel's links, addresses, neighbours and IPsec policies.
type Network struct {
	handle      *netlink.Handle
	lookups     map[int]*nl.SocketHandle // the socket for route lookups, by protocol
	monitor     *monitor
	xfrm        *monitor
	routes      *monitor // apart, so that a flood of routes cannot crowd out a lost carrier
	running     sync.WaitGroup
	resting     context.Context
	stopResting context.CancelFunc
	opened      time.Time

	links atomic.Pointer[linkTable] // replaced, never changed, so that readers need no lock

	mu        sync.RWMutex
	addresses addressTable
	neighbors map[packedKey]Neighbor
	failed    map[NeighborKey]struct{} // see Unanswered
	watchers  map[*Watcher]struct{}
	flushedAt map[int]time.Time // of every link
	lostAt    time.Time

	interestMu sync.Mutex
	interests  map[*Watcher]routeInterest

	policyMu sync.RWMutex
	policies *policyTable
}

// OpenNetwork reads the namespace's state and follows it until Close.
func OpenNetwork() (_ *Network, err error) {
	n := &Network{
		opened: time.Now(), watchers: map[*Watcher]struct{}{}, interests: map[*Watcher]routeInterest{},
	}
	n.resting, n.stopResting = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			n.Close()
			err = fmt.Errorf("read the network's state over netlink: %w", err)
		}
	}()
	n.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	n.lookups = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}}
	// Subscribe first, so that nothing falls between the dump and the stream.
	n.monitor, err = openMonitor(4<<20, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR,
		unix.RTNLGRP_NEIGH, unix.RTNLGRP_TC)
	if err != nil {
		return nil, err
	}
	n.routes, err = openMonitor(1) // which watchers subscribe to what they need
	if err != nil {
		return nil, err
	}
	err = n.reload()
	if err != nil {
		return nil, err
	}
	n.openPolicies()
	n.running.Go(func() { n.monitor.follow(n.apply, n.reload) })
	n.running.Go(n.followRoutes)
	return n, nil
}

// Close stops following the kernel.
func (n *Network) Close() {
	n.stopResting()
	n.monitor.close()
	n.routes.close()
	n.xfrm.close()
	n.running.Wait()
	for _, socket := range n.lookups {
		socket.Close()
	}
	if n.handle != nil {
		n.handle.Close()
	}
}

// followRoutes needs only to know that something changed. So its socket is tiny
// and it rests, which has the kernel drop most of a flood.
func (n *Network) followRoutes() {
	for {
		if _, err := n.routes.read(false); errors.Is(err, errMonitorClosed) {
			return
		}
		n.publish(Changes{Routes: true})
		time.Sleep(5 * time.Millisecond)
	}
}

// reload replaces the whole mirror.
func (n *Network) reload() error {
	var all []syscall.NetlinkMessage
	for _, request := range []struct {
		get, answer int
		header      nl.NetlinkRequestData
	}{
		{unix.RTM_GETLINK, unix.RTM_NEWLINK, &nl.IfInfomsg{}},
		{unix.RTM_GETADDR, unix.RTM_NEWADDR, &nl.IfAddrmsg{}},
		{unix.RTM_GETNEIGH, unix.RTM_NEWNEIGH, &netlink.Ndmsg{}},
	} {
		messages, err := dump(request.get, request.answer, request.header)
		if err != nil {
			return err
		}
		all = append(all, messages...)
	}
	n.mu.Lock()
	n.addresses = newAddressTable()
	n.neighbors = map[packedKey]Neighbor{}
	n.failed = map[NeighborKey]struct{}{}
	n.flushedAt = map[int]time.Time{}
	n.absorbLocked(&linkTable{byIndex: map[int]Link{}}, all)
	n.mu.Unlock()
	n.publish(Changes{Links: true, Addresses: true, Routes: true, Filters: true})
	return nil
}

func (n *Network) apply(messages []syscall.NetlinkMessage) (complete bool) {
	before := len(n.links.Load().byIndex)
	n.mu.Lock()
	changes := n.absorbLocked(nil, messages)
	n.mu.Unlock()
	n.publish(changes)
	links := len(n.links.Load().byIndex)
	cameOrWent := links != before || slices.ContainsFunc(messages, isRemovalOfLink)
	onlyLinkLocal := changes.Addresses && !changes.Links && !slices.ContainsFunc(changes.ChangedAddresses, isRoutable)
	if (cameOrWent || onlyLinkLocal) && len(messages) < fullBatch {
		select {
		case <-n.resting.Done():
		case <-time.After(min(time.Duration(links)*restPerLink, longestRest)):
		}
	}
	return true
}

func isRoutable(a Address) bool { return !a.Addr.IsLinkLocalUnicast() }

func isRemovalOfLink(m syscall.NetlinkMessage) bool { return m.Header.Type == unix.RTM_DELLINK }

// absorbLocked applies messages to the mirror. Links go into the given table, or if
// that is nil into a copy of the current one.
func (n *Network) absorbLocked(links *linkTable, messages []syscall.NetlinkMessage) (changes Changes) {
	changes.Itemized = true
	for _, m := range messages {
		switch m.Header.Type {
		case unix.RTM_NEWLINK, unix.RTM_DELLINK:
			before, after := cmp.Or(links, n.links.Load()).compare(m)
			if before == after {
				continue
			}
			if links == nil {
				links = n.links.Load().clone()
			}
			links.replace(before, after)
			n.noteLinkLocked(before, after)
			changes.addLink(before)
			changes.addLink(after)
		case unix.RTM_NEWADDR, unix.RTM_DELADDR:
			a, changed := n.addresses.absorb(m)
			if changed {
				n.noteAddressLocked(a, m.Header.Type == unix.RTM_DELADDR)
				changes.Addresses = true
				changes.ChangedAddresses = append(changes.ChangedAddresses, a)
			}
		case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
			key, changed := n.absorbNeighborLocked(m)
			failureChanged := n.noteFailureLocked(key, m, changed)
			if changed || failureChanged {
				changes.Neighbors = append(changes.Neighbors, key)
			}
		case unix.RTM_DELQDISC, unix.RTM_NEWQDISC, unix.RTM_DELTFILTER:
			changes.Filters = true
		}
	}
	n.addresses.share()
	if links != nil {
		links.index()
		n.links.Store(links)
	}
	return changes
}
