package simtest

import (
	"maps"
	"net/netip"
	"slices"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A Router is an agent's way to the World's routes and rules, as platform.Router is to Linux's.
type Router struct{ agent *Agent }

// OpenRouter returns the agent's Router. It calls changed with the key of each route that
// DeleteRoutes takes away.
func (a *Agent) OpenRouter(changed func(platform.RouteKey)) Router {
	a.world.mu.Lock()
	defer a.world.mu.Unlock()
	a.routeChanged = changed
	return Router{a}
}

// Close does nothing.
func (Router) Close() {}

// FollowOnly does nothing, as the World has only our routes.
func (Router) FollowOnly([]netip.Prefix, bool) error { return nil }

// Dumps returns how often the routes were read.
func (w *World) Dumps() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dumps
}

// FlushedAt is that of platform.Network.
func (w *World) FlushedAt(index int) time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.links[index-1].flushedAt
}

// Routes is that of platform.Router.
func (r Router) Routes() (map[platform.RouteKey][]platform.NextHop, error) {
	w := r.agent.world
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dumps++
	return maps.Clone(w.routes), nil
}

// Change is that of platform.Router. Like Linux, it refuses a route for one bad next hop.
func (r Router) Change(changes []platform.RouteChange) []error {
	errs := make([]error, len(changes))
	for i, c := range changes {
		errs[i] = r.agent.change(func(w *World) error { return w.changeLocked(c) })
	}
	return errs
}

func (w *World) changeLocked(c platform.RouteChange) error {
	hops := slices.Clone(c.Hops)
	for i, hop := range hops {
		n, connected := w.linkOfLocked(hop.Via)
		connected = connected && !w.links[n].NoAddress && (hop.Link == 0 || hop.Link == n+1)
		if hop.OnLink {
			n = hop.Link - 1
		}
		if !connected && !hop.OnLink || w.links[n].Disabled {
			return unix.ENETUNREACH
		}
		hops[i].Link = n + 1
	}
	old := w.routes[c.RouteKey]
	switch {
	case len(hops) == 0 && len(old) == 0:
		return unix.ESRCH
	case len(old) > 0 && len(c.Installed) == 0:
		return unix.EEXIST
	}
	w.setRouteLocked(c.RouteKey, hops)
	w.tellLocked(old, hops, false)
	w.tellLocked(hops, old, true)
	return nil
}

// WatchHops has f, unless it is nil, told of each next hop that an agent adds to a route or
// takes from it. It must not call the World.
func (w *World) WatchHops(f func(via netip.Addr, joins bool)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.onHop = f
}

// tellLocked tells of each of hops that is not among others.
func (w *World) tellLocked(hops, others []platform.NextHop, joins bool) {
	for _, hop := range hops {
		if w.onHop != nil && !slices.ContainsFunc(others, func(o platform.NextHop) bool { return o.Via == hop.Via }) {
			w.onHop(hop.Via, joins)
		}
	}
}

func (w *World) setRouteLocked(key platform.RouteKey, hops []platform.NextHop) {
	w.routes[key] = hops
	if len(hops) == 0 {
		delete(w.routes, key)
	}
}

// flushRoutesLocked does what Linux does when link n goes down or loses its addresses. It
// deletes the routes that have no other link, and leaves dead next hops in the rest.
func (w *World) flushRoutesLocked(n int) {
	w.links[n].flushedAt = time.Now()
	for key, hops := range w.routes {
		if !slices.ContainsFunc(hops, func(hop platform.NextHop) bool { return hop.Link != n+1 }) {
			delete(w.routes, key)
		}
	}
}

// Rules is that of platform.Router.
func (r Router) Rules() (map[platform.Rule]bool, error) {
	rules := map[platform.Rule]bool{}
	for _, rule := range r.agent.world.Rules() {
		rules[rule] = true
	}
	return rules, nil
}

// SetRules is that of platform.Router.
func (r Router) SetRules(wanted []platform.Rule) error {
	return r.agent.change(func(w *World) error {
		w.rules = slices.Clone(wanted)
		return nil
	})
}

// Rules returns the rules that agents have made.
func (w *World) Rules() []platform.Rule {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.rules
}

// Hops returns the next hops of all routes to a prefix, or of all routes if it is zero, in order.
func (w *World) Hops(prefix netip.Prefix) (all []netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for key, hops := range w.routes {
		for _, hop := range hops {
			if key.Prefix == prefix || !prefix.IsValid() {
				all = append(all, hop.Via)
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

// DeleteRoutes deletes all routes, as another program might.
func (w *World) DeleteRoutes() {
	w.mu.Lock()
	keys := slices.Collect(maps.Keys(w.routes))
	clear(w.routes)
	agent := w.agent
	w.mu.Unlock()
	for _, key := range keys {
		if agent != nil {
			agent.routeChanged(key)
		}
	}
	synctest.Wait()
}
