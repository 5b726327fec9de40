package plan

import (
	"cmp"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// matchSessions picks for each group the session that it keeps.
func matchSessions(groups []*Group, sessions []*Running, host Host) {
	if len(sessions) == 0 {
		return
	}
	if len(groups) == 1 && len(sessions) == 1 && sessions[0].Serves(groups[0].Path) {
		groups[0].Keeps = sessions[0]
		return
	}
	var index Index[*Running]
	for _, s := range sessions {
		index.Add(s.Status.Path, s)
	}
	taken := map[*Running]bool{}
	match := func(g *Group, fits func(*Running) bool) {
		candidates := slices.DeleteFunc(index.Candidates(g.Path), func(s *Running) bool { return taken[s] || !fits(s) })
		if len(candidates) > 0 {
			g.Keeps = slices.MinFunc(candidates, compareWorth)
			taken[g.Keeps] = true
		}
	}

	var unmatched []*Group
	for _, g := range groups {
		match(g, func(s *Running) bool { return s.Serves(g.Path) })
		if g.Keeps == nil {
			unmatched = append(unmatched, g)
		}
	}
	slices.SortStableFunc(unmatched, func(a, b *Group) int { return compareOpenness(a.Path, b.Path) })
	for _, g := range unmatched {
		match(g, func(s *Running) bool { return s.couldServe(g.Path, host) })
	}
}

// Serves reports whether the session is the one that was made for path.
func (r *Running) Serves(path hal.Path) bool {
	return r.Settings.ClaimedPath() == path && r.Status.Location.Fault != hal.Duplicate
}

// couldServe reports whether the session would stay where it is if it were given path.
func (r *Running) couldServe(path hal.Path, host Host) bool {
	leavesCard := path.Interface == "" && config.CardOf(r.Status.Path.Interface) != ""
	return !leavesCard && SamePath(r.Status.Path, path, host)
}

// compareWorth puts first the session whose end a peer would notice most.
func compareWorth(a, b *Running) int {
	return cmp.Or(
		FirstIf(a.Status.Location.Fault != hal.Duplicate, b.Status.Location.Fault != hal.Duplicate),
		cmp.Compare(b.Status.State, a.Status.State),
		FirstIf(a.Status.Heard, b.Status.Heard))
}
