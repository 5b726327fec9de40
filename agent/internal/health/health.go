// Package health says what is wrong with the agent, for bfdctl status, /healthz and the metrics alike.
// It looks only when it is asked, and any goroutine may ask.
package health

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	// lossyFrom is how many packets a session has to have lost, without a calm minute between them.
	lossyFrom = 3
	// busyFrom is the load from which a backend is a problem.
	busyFrom = 0.8
	// maxListed is how many problems of one kind are put into words. The rest are counted.
	maxListed = 1000
	// MaxRoutesListed is the most next hops of which a Report has each.
	MaxRoutesListed = 4096
)

// A Manager is the part of manager.Manager that is read.
type Manager interface {
	View() manager.View
	Usage() []hal.Usage
	Counters(...*status.Status) map[wire.Discriminator]hal.Counters
}

// A Tracker is the part of track.Tracker that is read.
type Tracker interface {
	Report(context.Context, func([]track.RouteReport, []track.RuleReport) error) error
}

// A Checker knows where to look.
type Checker struct {
	Manager Manager
	Tracker Tracker
	Recent  *Recent
	// Parts are asked what is wrong with them. Each line of an error is a problem.
	Parts map[Kind]func() error
}

// A Report is the agent at one moment.
type Report struct {
	manager.View
	Backends []hal.Usage
	Counters map[wire.Discriminator]hal.Counters
	Failures []Failure
	Slowed   int // sessions that wait for room on their backend's clock

	// Routes is nil if there are more than MaxRoutesListed.
	Routes                  []track.RouteReport
	RouteCounts, RuleCounts map[RouteState]int

	Problems []Problem // in the order of Kinds
	Counts   map[Kind]int
}

// A RouteState is what has become of a next hop or a rule.
type RouteState string

// The states.
const (
	InUse         RouteState = "installed"
	RouteShadowed RouteState = "shadowed"
	RouteRefused  RouteState = "refused"
	Withdrawn     RouteState = "withdrawn"
)

func stateOf(o track.Outcome) RouteState {
	switch {
	case o.Refused:
		return RouteRefused
	case o.ShadowedBy != "":
		return RouteShadowed
	case o.Installed:
		return InUse
	}
	return Withdrawn
}

// States counts the sessions by the word for their state, or stale.
func (r *Report) States() map[string]uint32 {
	count := map[string]uint32{"stale": 0}
	for state := range wire.Up + 1 {
		count[state.String()] = 0
	}
	for _, s := range r.Sessions {
		if s.Stale() {
			count["stale"]++
		} else {
			count[s.State.String()]++
		}
	}
	return count
}

func (r *Report) add(kind Kind, text, remedy string) {
	r.Counts[kind]++
	if r.Counts[kind] <= maxListed {
		r.Problems = append(r.Problems, Problem{kind, text, cmp.Or(remedy, kind.Remedy())})
	}
}

// Healthy reports whether the agent can do its job.
func (r *Report) Healthy() bool {
	return !slices.ContainsFunc(r.Problems, func(p Problem) bool { return p.Kind.Unhealthy() })
}

// Faults returns the problems that make the agent unhealthy. It reads no session and no route.
func (c *Checker) Faults() []Problem { return c.faults().Problems }

func (c *Checker) faults() *Report {
	r := &Report{Backends: c.Manager.Usage(), Counts: map[Kind]int{}}
	for _, usage := range r.Backends {
		if usage.Problem != "" {
			r.add(Backend, usage.Name+": "+usage.Problem, "")
		}
	}
	c.askParts(r, true)
	return r
}

func (c *Checker) askParts(r *Report, unhealthy bool) {
	for _, kind := range Kinds {
		if c.Parts[kind] == nil || kind.Unhealthy() != unhealthy {
			continue
		}
		err := c.Parts[kind]()
		if err == nil {
			continue
		}
		for line := range strings.SplitSeq(err.Error(), "\n") {
			r.add(kind, line, "")
		}
	}
}

// Report looks at everything. Without the counters, which are the dearest part, it finds no session lossy.
func (c *Checker) Report(ctx context.Context, withCounters bool) (*Report, error) {
	r := c.faults()
	c.askParts(r, false)
	if err := r.addRoutes(ctx, c.Tracker); err != nil {
		return nil, err
	}
	r.View = c.Manager.View()
	slices.SortFunc(r.Sessions, status.Compare)
	if withCounters {
		r.Counters = c.Manager.Counters(r.Sessions...)
	}
	r.Failures = c.Recent.list(r.Sessions)
	r.addLoads()
	r.addSessions()
	for _, kind := range Kinds {
		if more := r.Counts[kind] - maxListed; more > 0 {
			r.Problems = append(r.Problems, Problem{kind, fmt.Sprintf("and %d more of this kind", more), kind.Remedy()})
		}
	}
	slices.SortStableFunc(r.Problems, func(a, b Problem) int {
		return slices.Index(Kinds, a.Kind) - slices.Index(Kinds, b.Kind)
	})
	return r, nil
}

func (r *Report) addRoutes(ctx context.Context, t Tracker) error {
	r.RouteCounts = map[RouteState]int{InUse: 0, RouteShadowed: 0, RouteRefused: 0, Withdrawn: 0}
	r.RuleCounts = map[RouteState]int{InUse: 0, RouteRefused: 0, Withdrawn: 0}
	total := 0
	return t.Report(ctx, func(routes []track.RouteReport, rules []track.RuleReport) error {
		total += len(routes)
		r.Routes = append(r.Routes, routes...)
		if total > MaxRoutesListed {
			r.Routes = nil
		}
		for _, route := range routes {
			r.RouteCounts[stateOf(route.Outcome)]++
			switch {
			case route.Refused:
				r.add(Refused, fmt.Sprintf("route %v: %s", route.Route, route.Reason), "")
			case route.ShadowedBy != "":
				r.add(Shadowed, fmt.Sprintf("route %v is shadowed by %s", route.Route, route.ShadowedBy), "")
			}
		}
		for _, rule := range rules {
			r.RuleCounts[stateOf(rule.Outcome)]++
			if rule.Refused {
				r.add(Refused, fmt.Sprintf("rule %v: %s", rule.Configured, rule.Reason), "")
			}
		}
		return nil
	})
}

func (r *Report) addLoads() {
	slowed := map[string]int{}
	for _, s := range r.Sessions {
		if s.Restrained() {
			slowed[s.Clock()]++
			r.Slowed++
		}
	}
	for _, u := range r.Backends {
		text := fmt.Sprintf("%s is at %.0f%% of what its clock can do", u.Name, 100*u.Load.Share)
		switch {
		case slowed[u.Name] > 0:
			r.add(Load, text+", and has "+config.Count(slowed[u.Name], "session")+" waiting on slow timers", "")
		case u.Load.Share >= busyFrom:
			r.add(Load, text, "")
		}
	}
}

// title names a session in a sentence.
func title(path hal.Path, givenName string) string {
	text := path.Peer.String()
	if givenName != "" {
		text += " (" + givenName + ")"
	}
	if link := path.Link(); link != "" {
		text += " on " + link
	}
	if path.VRF != "" {
		text += " in VRF " + path.VRF
	}
	return text
}

func (r *Report) addSessions() {
	for _, iface := range r.Config.WithoutGateway() {
		r.add(Gateway, iface+" has no gateway, since no other program has a default route on it", "")
	}
	for _, place := range r.Config.Drains() {
		r.add(Drained, title(place.Path(), "")+" is drained, so our routes and rules avoid it",
			"Run bfdctl undrain "+config.PathName(place.Path())+" when the work is done.")
	}
	for _, s := range r.Sessions {
		loss := r.Counters[s.ID].Loss
		if loss.Lately >= lossyFrom {
			r.add(Lossy, fmt.Sprintf("%s is lossy: it has lost %d packets, the last within a minute",
				title(s.Path, s.GivenName()), loss.Lately), "")
		}
	}
	for _, f := range r.Failures {
		if f.Unwatched() {
			r.add(Deleted, fmt.Sprintf("%s failed %v ago, and was deleted before it was Up again",
				title(f.Path, f.Name), time.Since(f.Last).Round(time.Second)), "")
		}
	}
}
