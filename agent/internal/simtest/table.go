package simtest

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// This file is the World's routing table. It adds and deletes as Linux does, which
// platform.Router describes and tests.

// An entry is an IPv4 route, or one next hop of an IPv6 route. Those with one key are in the order
// in which they are preferred.
type entry struct{ platform.Route }

func (e entry) isIPv6() bool { return e.Prefix.Addr().Is6() }

func sameWay(a, b platform.NextHop) bool { return a.Via == b.Via && a.Link == b.Link }

// checkLocked returns why Linux would refuse next hops.
func (w *World) checkLocked(hops []platform.NextHop) error {
	for _, hop := range hops {
		n, connected := w.linkOfLocked(hop.Via)
		connected = connected && !w.links[n].NoAddress && hop.Link == w.indexLocked(n)
		if !connected && !hop.OnLink && hop.Via.IsValid() || w.links[w.numberAt(hop.Link)].Disabled {
			return unix.ENETUNREACH
		}
	}
	return nil
}

func (w *World) addLocked(r platform.Route, inFront bool) error {
	if err := w.checkLocked(r.Hops); err != nil {
		return err
	}
	for _, e := range w.routes {
		same := e.Ours == r.Ours && slices.Equal(e.Hops, r.Hops)
		if e.RouteKey == r.RouteKey && (same || e.isIPv6() && sameWay(e.Hops[0], r.Hops[0])) {
			return unix.EEXIST
		}
	}
	at := len(w.routes)
	if inFront {
		at = 0
	}
	r.Hops = slices.Clone(r.Hops)
	w.routes = slices.Insert(w.routes, at, entry{r})
	slices.SortStableFunc(w.routes, func(a, b entry) int { return cmp.Compare(a.Metric, b.Metric) })
	return nil
}

func (w *World) deleteLocked(r platform.Route) error {
	matches := func(asked, hop platform.NextHop) bool {
		return (!asked.Via.IsValid() || asked.Via == hop.Via) && (asked.Link == 0 || asked.Link == hop.Link)
	}
	at := slices.IndexFunc(w.routes, func(e entry) bool {
		compared := len(e.Hops)
		if len(r.Hops) == 1 {
			compared = 1
		}
		return e.Ours && e.Prefix == r.Prefix && e.Table == r.Table && (r.Metric == 0 || e.Metric == r.Metric) &&
			compared <= len(r.Hops) && slices.EqualFunc(r.Hops[:compared], e.Hops[:compared], matches)
	})
	if at < 0 {
		return unix.ESRCH
	}
	w.routes = slices.Delete(w.routes, at, at+1)
	return nil
}

// listLocked merges the IPv6 routes that have one key and gateways, and hides what Linux does.
func (w *World) listLocked() (all []platform.Route) {
	for _, e := range w.routes {
		e.Hops = slices.Clone(e.Hops)
		at := slices.IndexFunc(all, func(r platform.Route) bool {
			return e.isIPv6() && r.RouteKey == e.RouteKey && r.Hops[0].Via.IsValid() && e.Hops[0].Via.IsValid()
		})
		if at < 0 {
			all = append(all, e.Route)
			continue
		}
		e.Hops[0].Source = netip.Addr{}
		all[at].Hops = append(all[at].Hops, e.Hops...)
	}
	for _, r := range all {
		if len(r.Hops) == 1 {
			r.Hops[0].Weight = 0
		}
	}
	return all
}

// flushRoutesLocked does what Linux does when link n goes down or loses its addresses. It
// deletes the routes that have no other link, and leaves dead next hops in the rest.
func (w *World) flushRoutesLocked(n int) {
	w.links[n].flushedAt = time.Now()
	w.routes = slices.DeleteFunc(w.routes, func(e entry) bool {
		return !slices.ContainsFunc(e.Hops, func(hop platform.NextHop) bool { return w.numberAt(hop.Link) != n })
	})
}

// viasLocked returns the gateways of our routes to a prefix, or of all if it is zero, in order.
func (w *World) viasLocked(prefix netip.Prefix) (all []netip.Addr) {
	for _, e := range w.routes {
		for _, hop := range e.Hops {
			if e.Ours && (e.Prefix == prefix || !prefix.IsValid()) {
				all = append(all, hop.Via)
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

// Hops returns the gateways of our routes to a prefix, or of all our routes if it is zero, in order.
func (w *World) Hops(prefix netip.Prefix) []netip.Addr {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.viasLocked(prefix)
}

// Routes returns our routes or the other programs', with each IPv6 next hop apart.
func (w *World) Routes(ours bool) (all []platform.Route) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, e := range w.routes {
		if e.Ours == ours {
			all = append(all, e.Route)
		}
	}
	return all
}

// meddle changes the table as another program does, and tells the agent of each prefix concerned.
func (w *World) meddle(change func()) {
	w.mu.Lock()
	concerned := slices.Clone(w.routes)
	change()
	unchanged := func(e entry) bool {
		is := func(other entry) bool { return reflect.DeepEqual(e, other) }
		return slices.ContainsFunc(concerned, is) && slices.ContainsFunc(w.routes, is)
	}
	changed := slices.DeleteFunc(slices.Concat(concerned, w.routes), unchanged)
	var listeners []func(platform.RouteKey)
	if w.agent != nil {
		listeners = w.agent.routeChanged
	}
	w.mu.Unlock()
	for _, tell := range listeners {
		for _, e := range changed {
			tell(e.RouteKey)
		}
	}
	synctest.Wait()
}

// AddRoute adds a route as another program, or as an earlier agent if it is Ours, before or behind
// those with its key. It does nothing if Linux would refuse that.
func (w *World) AddRoute(r platform.Route, inFront bool) {
	w.meddle(func() { _ = w.addLocked(r, inFront && r.Prefix.Addr().Is4()) })
}

// ReplaceRoute puts another program's route in the place of the first with its key, whoever owns that.
func (w *World) ReplaceRoute(r platform.Route) {
	w.meddle(func() {
		hasKey := func(e entry) bool { return e.RouteKey == r.RouteKey }
		at := slices.IndexFunc(w.routes, hasKey)
		switch {
		case w.checkLocked(r.Hops) != nil:
		case at >= 0 && r.Prefix.Addr().Is4():
			w.routes[at] = entry{r}
		default:
			w.routes = slices.DeleteFunc(w.routes, hasKey)
			_ = w.addLocked(r, false) // it was checked
		}
	})
}

// DeleteRoutes deletes all our routes or all the others, as another program might.
func (w *World) DeleteRoutes(ours bool) {
	w.meddle(func() { w.routes = slices.DeleteFunc(w.routes, func(e entry) bool { return e.Ours == ours }) })
}

// Shadowed reports whether the route to a prefix that Linux prefers is another program's.
func (w *World) Shadowed(prefix netip.Prefix) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	first := slices.IndexFunc(w.routes, func(e entry) bool { return e.Prefix == prefix })
	return first >= 0 && !w.routes[first].Ours
}
