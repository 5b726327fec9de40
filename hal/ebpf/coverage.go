package ebpf

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/platform"
)

// maxSpareLinks bounds the links that get the receive program just in case. A host
// may have thousands, and each costs time to attach to and to leave.
const maxSpareLinks = 24

// coverage picks the links that need the receive program. A packet may arrive by
// any link of its session's VRF (RFC 5880 §6.3). Those get it that a session has
// as its own, those by which a packet has reached the safety net, and some spares.
//
// It has a lock of its own, which is never held while the kernel is asked.
type coverage struct {
	mu       sync.Mutex
	users    map[int]int // by link, the sessions that have it as their own
	vrfUsers map[int]int // by VRF, the sessions that receive on any of its links
	learned  map[int]bool
	spares   map[int]bool
	outdated bool // spares were picked for other sessions
}

// A host is the part of a platform.Network that spares are picked from.
type host interface {
	Links() iter.Seq[platform.Link]
	Addresses() iter.Seq[platform.Address]
}

func newCoverage() *coverage {
	return &coverage{users: map[int]int{}, vrfUsers: map[int]int{}, learned: map[int]bool{}}
}

// ownLink returns the link by which a route's packets are expected, or zero.
func ownLink(r paths.Route) int {
	if r.Key.Port == hal.PortMultihop {
		return r.Link
	}
	return r.Key.Scope
}

// move follows a session from one route to another, and reports whether a link
// or a VRF got its first session or lost its last.
func (c *coverage) move(from, to paths.Route) (changed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	gained := c.countLocked(to, 1)
	lost := c.countLocked(from, -1)
	c.outdated = c.outdated || gained || lost
	return gained || lost
}

func (c *coverage) countLocked(r paths.Route, delta int) (changed bool) {
	if !r.Key.Valid() {
		return false
	}
	changed = addUsers(c.users, ownLink(r), delta)
	if r.Key.Port != hal.PortMicro {
		changed = addUsers(c.vrfUsers, r.Table, delta) || changed
	}
	return changed
}

// addUsers changes a count, and reports whether that was or is zero.
func addUsers(counts map[int]int, key, delta int) bool {
	before := counts[key]
	counts[key] += delta
	if counts[key] == 0 {
		delete(counts, key)
	}
	return before == 0 || counts[key] == 0
}

// plan picks the spares again if sessions or the host have changed: first the links
// that are in a subnet, and among equals the oldest.
func (c *coverage) plan(h host, hostChanged bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.outdated && !hostChanged {
		return
	}
	c.outdated = false
	rank := map[int]int{}
	for address := range h.Addresses() {
		if isInSubnet(address) {
			rank[address.Link] = -1
		}
	}
	var candidates []int
	exists := map[int]bool{}
	for link := range h.Links() {
		exists[link.Index] = true
		// Neither a VRF device nor an ifb runs its programs on what passes through it.
		isOfUse := link.Kind != "vrf" && link.Kind != "ifb" && (rank[link.Index] < 0 || !mayBeGuests(link))
		if isOfUse && c.mayReceiveLocked(link) && c.users[link.Index] == 0 {
			candidates = append(candidates, link.Index)
		}
	}
	maps.DeleteFunc(c.learned, func(index int, _ bool) bool { return !exists[index] })
	slices.SortFunc(candidates, func(a, b int) int { return cmp.Or(rank[a]-rank[b], a-b) })
	c.spares = map[int]bool{}
	for _, index := range candidates[:min(len(candidates), maxSpareLinks)] {
		c.spares[index] = true
	}
}

// mayChangeSpares is false for the coming and going of pods.
func mayChangeSpares(c platform.Changes) bool {
	if !c.Itemized {
		return c.Links || c.Addresses
	}
	matters := func(link platform.Link) bool { return !mayBeGuests(link) || link.VRF != 0 }
	return slices.ContainsFunc(c.ChangedLinks, matters) || slices.ContainsFunc(c.ChangedAddresses, isInSubnet)
}

func isInSubnet(a platform.Address) bool {
	return !a.Addr.IsLinkLocalUnicast() && a.Subnet != netip.PrefixFrom(a.Addr, a.Addr.BitLen())
}

// mayBeGuests reports whether a link is of a kind that leads to a container or a virtual machine.
func mayBeGuests(link platform.Link) bool {
	return link.Kind == "veth" || link.Kind == "netkit" || link.Kind == "tun"
}

// learn notes that packets arrive by a link.
func (c *coverage) learn(index int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.learned[index] = true
}

// wants reports whether a link needs the receive program.
func (c *coverage) wants(link platform.Link) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.users[link.Index] > 0 || c.mayReceiveLocked(link) && (c.spares[link.Index] || c.learned[link.Index])
}

// hasSessions reports whether a link is some session's own.
func (c *coverage) hasSessions(index int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.users[index] > 0
}

// mayReceiveLocked reports whether a packet that arrives by link could count for
// a session of another.
func (c *coverage) mayReceiveLocked(link platform.Link) bool {
	return c.vrfUsers[paths.VRFOf(link)] > 0 && !isPort(link) && !isPacer(link)
}

// isPort reports whether a link hands what arrives to a bridge or LAG, which may be in any VRF.
func isPort(link platform.Link) bool { return link.Master != link.VRF }

func isPacer(link platform.Link) bool { return link.Name == shaperName || link.Name == walkerName }
