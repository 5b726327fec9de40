package manager

import (
	"cmp"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
)

// matchSessions picks for each group the session that can go on serving it, or nil.
func matchSessions(groups []*group, sessions []*entry, host Host) []*entry {
	matches := make([]*entry, len(groups))
	if len(sessions) == 0 {
		return matches
	}
	if len(groups) == 1 && len(sessions) == 1 && sessions[0].serves(groups[0].path) {
		matches[0] = sessions[0]
		return matches
	}
	var index pathIndex[*entry]
	for _, e := range sessions {
		if e.phase != phaseLeaving {
			index.add(e.status.Path, e)
		}
	}
	taken := map[*entry]bool{}
	match := func(i int, fits func(*entry) bool) {
		candidates := index.candidates(groups[i].path)
		candidates = slices.DeleteFunc(candidates, func(e *entry) bool { return taken[e] || !fits(e) })
		if len(candidates) > 0 {
			matches[i] = slices.MinFunc(candidates, compareWorth)
			taken[matches[i]] = true
		}
	}
	var unmatched []int
	for i, g := range groups {
		match(i, func(e *entry) bool { return e.serves(g.path) })
		if matches[i] == nil {
			unmatched = append(unmatched, i)
		}
	}
	slices.SortStableFunc(unmatched, func(a, b int) int { return compareOpenness(groups[a].path, groups[b].path) })
	for _, i := range unmatched {
		match(i, func(e *entry) bool { return e.couldServe(groups[i].path, host) })
	}
	return matches
}

// serves reports whether the session is the one that was made for path.
func (e *entry) serves(path hal.Path) bool {
	return e.phase != phaseLeaving && e.settings.claimedPath() == path && e.status.Location.Fault != hal.Duplicate
}

// couldServe reports whether the session would stay where it is if it were given path.
func (e *entry) couldServe(path hal.Path, host Host) bool {
	leavesCard := path.Interface == "" && strings.Contains(e.status.Path.Interface, "/")
	return !leavesCard && samePath(e.status.Path, path, host)
}

// compareWorth puts first the session whose end a peer would notice most.
func compareWorth(a, b *entry) int {
	return cmp.Or(
		firstIf(a.status.Location.Fault != hal.Duplicate, b.status.Location.Fault != hal.Duplicate),
		cmp.Compare(b.status.State, a.status.State),
		firstIf(a.status.Heard, b.status.Heard))
}
