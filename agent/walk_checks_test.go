package agent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// checkReport judges what the client is told, at that moment.
func (w *walk) checkReport(n int, r status.Report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	g := w.gateways[n]
	switch {
	case r.Verdict == w.told[n]:
	case r.Verdict == status.Usable && !g.Passes():
		w.Errorf("the client is told that the dead path to gateway %d is usable", n)
	case r.Verdict == status.Failed && !slices.Contains(g.verdicts(), status.Failed) && !w.concernsLocked(n):
		w.Errorf("the client is told of a failure of gateway %d, a bystander", n)
	}
	w.told[n] = r.Verdict
}

func (w *walk) concernsLocked(n int) bool { return w.subject == n || w.subject == everybody }

// checkHop judges a change of the route, at that moment.
func (w *walk) checkHop(via netip.Addr, joins bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := simtest.LinkOf(via)
	g := w.gateways[n]
	unwatched := g.route == withoutBFD || g.policy == "keep" && g.verdicts()[0] == status.ShutDown
	switch {
	case joins && !g.Passes() && !unwatched:
		w.Errorf("the dead next hop %v is installed", via)
	case joins && g.holdDown && !unwatched && time.Now().Before(w.notBefore[n]):
		w.Errorf("the next hop %v is back before its hold-down is over", via)
	case !joins && g.hop() == yes && !w.concernsLocked(n):
		w.Errorf("the next hop %v, a bystander, is withdrawn", via)
	}
}

// settle lets the agent come to rest, and compares it with the model.
func (w *walk) settle() {
	simtest.Pass(calm / 2)
	listings := w.world.Dumps()
	simtest.Pass(calm / 2)
	if more := w.world.Dumps() - listings; more > 2 { // a probe may have ended, and changed a route
		w.Errorf("the routes were listed %d times more", more)
	}
	w.checkRoutes()
	view := w.daemon.manager.View()
	backend := w.world.Sessions()
	hops := w.world.Hops(sharedPrefix)
	hops6 := w.world.Hops(sharedPrefix6)
	rules := w.world.Rules()
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, g := range w.gateways {
		hadWorked := g.worked == yes && g.followed()
		g.settle()
		// From a failure to the next success, the hold-down is owed.
		if hadWorked && g.worked == no && g.sound() {
			w.notBefore[g.n] = time.Now()
		} else if g.worked != no || !g.sound() {
			w.notBefore[g.n] = time.Time{}
		}
		w.checkSessionsLocked(g, view.Sessions)
		w.expect(g.hop(), slices.Contains(hops, simtest.Peer(g.n)), "the next hop", g)
		w.expect(g.hop6(), slices.Contains(hops6, simtest.Peer6(g.n)), "the IPv6 next hop", g)
		hasRule := slices.ContainsFunc(rules, func(r platform.Rule) bool { return r.Table == uint32(10+g.n) })
		if g.rule {
			w.expect(g.carries(), hasRule, "the rule", g)
		} else {
			w.expect(no, hasRule, "the rule", g)
		}
	}
	for _, s := range view.Sessions {
		if backend[s.ID].Fault == hal.Duplicate {
			w.Errorf("two sessions have the path %v", s.Path)
		}
		delete(backend, s.ID)
	}
	if len(backend) > 0 {
		w.Errorf("the backend has sessions that the agent does not know: %v", backend)
	}
}

// checkRoutes checks that each next hop is on its gateway's link, and that the agent knows whether
// its IPv4 route is in use.
func (w *walk) checkRoutes() {
	for _, route := range w.world.Routes(true) {
		for _, hop := range route.Hops {
			for a := range w.world.Facing(hop.Via) {
				if a.Link != hop.Link {
					w.Errorf("the next hop %+v is not on link %d", hop, a.Link)
				}
			}
		}
	}
	shadowed := w.world.Shadowed(sharedPrefix)
	labtest.Must(w, w.daemon.tracker.Report(w.Context(), func(routes []track.RouteReport, _ []track.RuleReport) error {
		for _, r := range routes {
			if r.Installed && r.Route.Prefix == sharedPrefix && (r.ShadowedBy != "") != shadowed {
				w.Errorf("it is %v that the route is shadowed, and the agent says %+v", shadowed, r.Outcome)
			}
		}
		return nil
	}))
}

func (w *walk) expect(want maybe, got bool, what string, g *gateway) {
	if want == yes && !got || want == no && got {
		w.Errorf("it is %v that %s is there, for %+v", got, what, *g)
	}
}

func (w *walk) checkSessionsLocked(g *gateway, all []*status.Status) {
	count := 0
	for _, s := range all {
		if s.Path.Peer != simtest.Peer(g.n) {
			continue
		}
		count++
		allowed := g.verdicts()
		if g.static.wrong() && s.Name != "" {
			// While the link had no address it may have been the gateway's only session.
			allowed = []status.Verdict{status.Failed, status.ShutDown}
		}
		if !slices.Contains(allowed, s.Verdict) {
			w.Errorf("the session %v is %v, want %v, for %+v", s.Path, s.Verdict, allowed, *g)
		}
	}
	if least, most := g.sessions(); count < least || count > most {
		w.Errorf("there are %d sessions, for %+v", count, *g)
	}
	if g.client && !slices.Contains(g.verdicts(), w.told[g.n]) {
		w.Errorf("the client was told %v, for %+v", w.told[g.n], *g)
	}
}
