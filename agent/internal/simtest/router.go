package simtest

import (
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A Router is an agent's way to the World's routes and rules, as platform.Router is to Linux's.
type Router struct{ agent *Agent }

// OpenRouter returns the agent's Router. It calls changed with the key of each route that
// another program changes.
func (a *Agent) OpenRouter(changed func(platform.RouteKey)) Router {
	a.world.mu.Lock()
	defer a.world.mu.Unlock()
	a.routeChanged = append(a.routeChanged, changed)
	return Router{a}
}

// Close does nothing.
func (Router) Close() {}

// FollowOnly does nothing: the Router hears of every route.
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
	return w.links[w.numberAt(index)].flushedAt
}

// LostAt is that of platform.Network.
func (w *World) LostAt() (last time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, l := range w.links {
		if l.flushedAt.After(last) {
			last = l.flushedAt
		}
	}
	return last
}

// Omit has listings lack the routes for which f, unless it is nil, is true. It must not call the World.
func (w *World) Omit(f func(platform.Route) bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.omits = f
}

// List is that of platform.Router. It takes ListTime, and shows the routes as they were at its start.
func (r Router) List(prefixes map[netip.Prefix]bool) ([]platform.Route, error) {
	w := r.agent.world
	defer time.Sleep(w.ListTime)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dumps++
	return slices.DeleteFunc(w.listLocked(), func(r platform.Route) bool {
		merged := r.Prefix.Addr().Is6() && len(r.Hops) > 1
		return !r.Ours && !prefixes[r.Prefix] && !merged || w.omits != nil && w.omits(r)
	}), nil
}

// Add is that of platform.Router. Like Linux, it refuses a route for one bad next hop.
func (r Router) Add(routes []platform.Route) []error {
	return r.change(routes, func(w *World, route platform.Route) error {
		route.Ours = true
		return w.addLocked(route, false)
	})
}

// Check is that of platform.Router.
func (r Router) Check(routes []platform.Route) []error {
	return r.change(routes, func(w *World, route platform.Route) error { return w.checkLocked(route.Hops) })
}

// Delete is that of platform.Router.
func (r Router) Delete(routes []platform.Route) []error {
	return r.change(routes, (*World).deleteLocked)
}

func (r Router) change(routes []platform.Route, f func(*World, platform.Route) error) []error {
	errs := make([]error, len(routes))
	for i, route := range routes {
		errs[i] = r.agent.change(func(w *World) error {
			before := w.viasLocked(route.Prefix)
			err := f(w, route)
			after := w.viasLocked(route.Prefix)
			w.tellLocked(before, after, false)
			w.tellLocked(after, before, true)
			return err
		})
	}
	return errs
}

// tellLocked tells of each of vias that is not among others.
func (w *World) tellLocked(vias, others []netip.Addr, joins bool) {
	for _, via := range vias {
		if w.onHop != nil && !slices.Contains(others, via) {
			w.onHop(via, joins)
		}
	}
}

// WatchHops has f, unless it is nil, told of each gateway that an agent adds to a prefix or
// takes from it. It must not call the World.
func (w *World) WatchHops(f func(via netip.Addr, joins bool)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.onHop = f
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
