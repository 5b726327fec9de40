package manager

import (
	"cmp"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A group is the claims that share one session.
type group struct {
	// path has each part that one of the claims names. The HAL finds the others.
	path   hal.Path
	claims []*claim
}

func (g *group) add(c *claim) {
	g.claims = append(g.claims, c)
	g.path = fillIn(g.path, c.path())
}

// fillIn returns path, with the parts that it leaves open taken from other.
func fillIn(path, other hal.Path) hal.Path {
	path.Interface = cmp.Or(path.Interface, other.Interface)
	path.VRF = cmp.Or(path.VRF, other.VRF)
	path.Local = cmp.Or(path.Local, other.Local)
	return path
}

// groupClaims sorts the claims on one peer into one group for each session.
//
// A claim may leave its interface or its local address open. It then shares the
// session of a claim that names them, if the host could have found the same for it.
func groupClaims(claims []*claim, sessions []*entry, host Host) []*group {
	if len(claims) == 0 {
		return nil
	}
	if onOnePath(claims) {
		return []*group{{path: claims[0].path(), claims: slices.Clone(claims)}}
	}
	rules := sharing{host: host, found: foundPaths(sessions)}
	var groups pathIndex[*group]
	byPath := map[hal.Path]*group{}
	for _, c := range slices.SortedStableFunc(slices.Values(claims), compareClaims) {
		g := byPath[c.path()]
		if g == nil {
			g = rules.choose(groups.candidates(c.path()), c)
		}
		if g == nil {
			g = &group{path: c.path()}
			groups.add(g.path, g)
		}
		g.add(c)
		byPath[c.path()] = g
	}
	return groups.all
}

func onOnePath(claims []*claim) bool {
	return !slices.ContainsFunc(claims, func(c *claim) bool { return c.path() != claims[0].path() })
}

// compareClaims puts static claims first, and then those that leave least open. So the
// groups do not depend on the order in which claims came.
func compareClaims(a, b *claim) int {
	return cmp.Or(
		firstIf(a.Origin == Static, b.Origin == Static),
		compareOpenness(a.path(), b.path()),
		comparePaths(a.path(), b.path()))
}

func compareOpenness(a, b hal.Path) int {
	return cmp.Or(firstIf(a.Interface != "", b.Interface != ""), firstIf(a.Local.IsValid(), b.Local.IsValid()))
}

// firstIf orders two things so that one for which a condition holds comes first.
func firstIf(a, b bool) int {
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
func foundPaths(sessions []*entry) map[hal.Path]hal.Path {
	found := map[hal.Path]hal.Path{}
	for _, e := range sessions {
		lost := []hal.Fault{hal.NoInterface, hal.NoAddress, hal.NoRoute, hal.Refused}
		if e.phase == phaseLeaving || slices.Contains(lost, e.status.Location.Fault) {
			continue
		}
		found[*e.settings.path] = e.status.Path
		for _, c := range e.claims {
			found[c.path()] = e.status.Path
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
func (s sharing) choose(groups []*group, c *claim) *group {
	for _, g := range groups {
		first := g.claims[0]
		if samePath(g.path, c.path(), s.host) &&
			!s.wouldMove(c, c.path(), g.path, first) && !s.wouldMove(first, g.path, c.path(), c) {
			return g
		}
	}
	return nil
}

// wouldMove reports whether claim c, whose path is open, would have its running session
// moved by taking the rest from the path narrow of another claim. Only the operator may
// do that, by a static claim, and then it does not count.
func (s sharing) wouldMove(c *claim, open, narrow hal.Path, by *claim) bool {
	found, running := s.found[c.path()]
	if !running {
		return false
	}
	if by.Origin == Static {
		open = fillIn(open, by.path())
	}
	return open.Interface == "" && narrow.Interface != "" && found.Interface != narrow.Interface ||
		!open.Local.IsValid() && narrow.Local.IsValid() && found.Local != narrow.Local
}

// samePath reports whether two paths can be the same one on this host.
func samePath(a, b hal.Path, host Host) bool {
	return overlap(a, b, host) && couldFind(a, b, host) && couldFind(b, a, host)
}

// couldFind reports whether the parts that one path leaves open could be found as another
// names them. Where the host knows better they could not, so a mistake in one claim harms
// no other. Where it knows nothing of the peer, as on a card, anything could be.
func couldFind(open, narrow hal.Path, host Host) bool {
	needsInterface := open.Interface == "" && narrow.Interface != ""
	needsLocal := !open.Local.IsValid() && narrow.Local.IsValid()
	if !needsInterface && !needsLocal {
		return true
	}
	facing := host.Facing(open)
	if len(facing) == 0 && !open.Multihop {
		return true
	}
	return (!needsInterface || slices.Contains(facing, narrow.Interface)) && (!needsLocal || host.Owns(narrow.Local))
}

// overlap reports whether two paths can be the same one, given that a part which is
// left open matches any.
func overlap(a, b hal.Path, host Host) bool {
	switch {
	case a.Peer != b.Peer || a.Multihop != b.Multihop || a.Member != b.Member:
		return false
	case a.Local.IsValid() && b.Local.IsValid() && a.Local != b.Local:
		return false
	case a.Interface != "" && b.Interface != "" && a.Interface != b.Interface:
		return false
	}
	vrfA, knownA := vrfOf(a, host)
	vrfB, knownB := vrfOf(b, host)
	sameInterface := a.Interface != "" && a.Interface == b.Interface
	return vrfA == vrfB || sameInterface && (!knownA || !knownB)
}

func vrfOf(path hal.Path, host Host) (vrf string, known bool) {
	if path.VRF != "" || path.Interface == "" {
		return path.VRF, true
	}
	return host.VRF(path.Interface)
}
