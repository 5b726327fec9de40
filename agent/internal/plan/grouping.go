package plan

import (
	"cmp"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

func (g *Group) add(c *Request) {
	g.Requests = append(g.Requests, c)
	g.Path = FillIn(g.Path, c.path())
}

// groupRequests sorts the requests on one peer into one group for each session.
//
// A claim may leave its interface or its local address open. It then shares the
// session of a claim that names them, if the host could have found the same for it.
func groupRequests(requests []*Request, sessions []*Running, host Host) []*Group {
	if len(requests) == 0 {
		return nil
	}
	if onOnePath(requests) {
		return []*Group{{Path: requests[0].path(), Requests: slices.Clone(requests)}}
	}
	rules := sharing{host: host, found: foundPaths(sessions)}
	var groups Index[*Group]
	byPath := map[hal.Path]*Group{}
	for _, c := range slices.SortedStableFunc(slices.Values(requests), compareRequests) {
		g := byPath[c.path()]
		if g == nil {
			g = rules.choose(groups.Candidates(c.path()), c)
		}
		if g == nil {
			g = &Group{Path: c.path()}
			groups.Add(g.Path, g)
		}
		g.add(c)
		byPath[c.path()] = g
	}
	return groups.all
}

func onOnePath(requests []*Request) bool {
	return !slices.ContainsFunc(requests, func(c *Request) bool { return c.path() != requests[0].path() })
}

// compareRequests puts static claims first, and then those that leave least open. So the
// groups do not depend on the order in which claims came.
func compareRequests(a, b *Request) int {
	return cmp.Or(
		FirstIf(a.Origin == Static, b.Origin == Static),
		compareOpenness(a.path(), b.path()),
		status.ComparePaths(a.path(), b.path()))
}

func compareOpenness(a, b hal.Path) int {
	return cmp.Or(FirstIf(a.Interface != "", b.Interface != ""), FirstIf(a.Local.IsValid(), b.Local.IsValid()))
}

// FirstIf orders two things so that one for which a condition holds comes first.
func FirstIf(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// foundPaths maps each path that was asked for to the one that its session runs on.
// A session for which the HAL can find nothing has no say.
func foundPaths(sessions []*Running) map[hal.Path]hal.Path {
	found := map[hal.Path]hal.Path{}
	for _, r := range sessions {
		lost := []hal.Fault{hal.NoInterface, hal.NoAddress, hal.NoRoute, hal.Refused}
		if slices.Contains(lost, r.Status.Location.Fault) {
			continue
		}
		found[*r.Settings.path] = r.Status.Path
		for _, c := range r.Requests {
			found[c.path()] = r.Status.Path
		}
	}
	return found
}

// sharing has the rules by which claims on different paths share a session.
type sharing struct {
	host  Host
	found map[hal.Path]hal.Path
}

// choose returns the first group that c may join, or nil.
func (s sharing) choose(groups []*Group, c *Request) *Group {
	for _, g := range groups {
		first := g.Requests[0]
		if SamePath(g.Path, c.path(), s.host) &&
			!s.wouldMove(c, c.path(), g.Path, first) && !s.wouldMove(first, g.Path, c.path(), c) {
			return g
		}
	}
	return nil
}

// wouldMove reports whether claim c, whose path is open, would have its running session
// moved by taking the rest from the path narrow of another claim. Only the operator may
// do that, by a static claim, and then it does not count.
func (s sharing) wouldMove(c *Request, open, narrow hal.Path, by *Request) bool {
	found, running := s.found[c.path()]
	if !running {
		return false
	}
	if by.Origin == Static {
		open = FillIn(open, by.path())
	}
	return open.Interface == "" && narrow.Interface != "" && found.Interface != narrow.Interface ||
		!open.Local.IsValid() && narrow.Local.IsValid() && found.Local != narrow.Local
}
