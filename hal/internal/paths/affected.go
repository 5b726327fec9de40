package paths

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Most sessions depend on one link and its addresses alone. That link's name is their
// anchor, and a change elsewhere does not concern them. The others are unanchored.
const unanchored = ""

// anchorOf returns the anchor of a session as it was last resolved.
func anchorOf(e *Entry) string {
	path := e.Addressing().Path
	route := e.Route()
	mayMove := path.Interface == "" && (!e.holds() || route.Fault != hal.NoFault)
	if path.Multihop || path.Member != "" || route.usesRoutes || route.spansLinks || mayMove {
		return unanchored
	}
	return route.Interface
}

// anchorLocked files a session under its present anchor.
func (t *Table) anchorLocked(e *Entry) {
	name := anchorOf(e)
	if e.anchor != nil && e.anchor.name == name {
		return
	}
	t.unanchorLocked(e)
	if t.anchors[name] == nil {
		t.anchors[name] = &anchor{name: name}
	}
	e.anchor = t.anchors[name]
	e.anchorIndex = len(e.anchor.entries)
	e.anchor.entries = append(e.anchor.entries, e)
}

// An anchor lists the sessions that have it, in no order.
type anchor struct {
	name     string
	entries  []*Entry
	lastForm *form
}

func (t *Table) unanchorLocked(e *Entry) {
	a := e.anchor
	if a == nil {
		return
	}
	end := len(a.entries) - 1
	moved := a.entries[end]
	moved.anchorIndex = e.anchorIndex
	a.entries[e.anchorIndex] = moved
	a.entries = slices.Delete(a.entries, end, end+1)
	if end == 0 {
		delete(t.anchors, a.name)
	}
	e.anchor = nil
}

// forAnchored is forEach for the sessions with one anchor.
func (t *Table) forAnchored(name string, f func(*Entry)) {
	var entries []*Entry
	t.mu.Lock()
	if a := t.anchors[name]; a != nil {
		entries = slices.Clone(a.entries)
	}
	t.mu.Unlock()
	for _, e := range entries {
		t.mu.Lock()
		if e.anchor != nil { // or it was removed meanwhile
			f(e)
		}
		t.mu.Unlock()
	}
}

// refreshAffected resolves the sessions that changed links and addresses may concern. Any
// such change may alter a route lookup, but that can wait for the next pass over the routes
// unless the session's own link or source has changed.
func (t *Table) refreshAffected(changes platform.Changes) {
	isVRF := func(link platform.Link) bool { return link.Kind == "vrf" }
	if !changes.Itemized || slices.ContainsFunc(changes.ChangedLinks, isVRF) {
		t.forEach(t.refreshLocked)
		return
	}
	links := map[int]bool{}
	names := map[string]bool{}
	addresses := map[netip.Addr]bool{}
	for _, link := range changes.ChangedLinks {
		links[link.Index] = true
		for _, name := range link.Names() {
			names[name] = true
		}
	}
	for _, a := range changes.ChangedAddresses {
		links[a.Link] = true
		addresses[a.Addr] = true
		if link, exists := t.host.Link(a.Link); exists {
			names[link.Name] = true
		}
	}
	t.forAnchored(unanchored, func(e *Entry) {
		route := e.Route()
		if route.usesRoutes {
			signal(t.routesDoubted)
		}
		if !route.usesRoutes || route.Fault != hal.NoFault || links[route.Link] || addresses[route.Local] {
			t.refreshLocked(e)
		}
	})
	for name := range names {
		t.forAnchored(name, t.refreshLocked)
	}
	for addr := range addresses {
		if !isScoped(addr) { // a scoped one concerns only its own link
			t.refreshPeersAt(addr)
		}
	}
}

// refreshPeersAt resolves the sessions whose peer's address the host may just have taken, on any link.
func (t *Table) refreshPeersAt(addr netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	links := map[int]bool{}
	for a := range t.host.Facing(addr) {
		links[a.Link] = true
	}
	for link := range links {
		t.refreshNeighborLocked(platform.NeighborKey{Link: link, Addr: addr})
	}
}

// lookedUp returns the addresses whose routes had a say in a session's. Some may be invalid.
func (e *Entry) lookedUp() (addresses [4]netip.Addr) {
	route := e.Route()
	if !route.usesRoutes {
		return addresses
	}
	a := e.Addressing()
	return [...]netip.Addr{a.Path.Peer, a.NextHop.Via, a.Path.Local, route.Local}
}

// followRoutesLocked asks for a pass over the routes if a session has looked one up whose
// changes we would not hear of.
func (t *Table) followRoutesLocked(e *Entry) {
	for _, addr := range e.lookedUp() {
		if addr.IsValid() && !t.followed[addr] {
			signal(t.routesDoubted)
		}
	}
}

// refreshRouted resolves the sessions that depend on routes. It subscribes to those
// routes first, so that no change falls between a lookup and the subscription.
func (t *Table) refreshRouted(w watcher) {
	wanted := map[netip.Addr]bool{}
	t.mu.Lock()
	if a := t.anchors[unanchored]; a != nil {
		for _, e := range a.entries {
			for _, addr := range e.lookedUp() {
				wanted[addr] = true
			}
		}
	}
	delete(wanted, netip.Addr{})
	changed := !maps.Equal(wanted, t.followed)
	t.followed = wanted
	t.mu.Unlock()
	if changed {
		w.FollowRoutes(slices.Collect(maps.Keys(wanted)))
	}
	t.forAnchored(unanchored, func(e *Entry) {
		if !e.Route().usesRoutes {
			return
		}
		t.refreshLocked(e)
		// The kernel announces that a link is shut before it stops routing by it, and
		// announces nothing then.
		link, exists := t.host.Link(e.Route().Link)
		if exists && !link.Enabled && time.Since(t.host.LostAt()) < flushWindow {
			signal(t.routesDoubted)
		}
	})
}
