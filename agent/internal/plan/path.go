package plan

import (
	"cmp"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// FillIn returns path, with the parts that it leaves open taken from other.
func FillIn(path, other hal.Path) hal.Path {
	path.Interface = cmp.Or(path.Interface, other.Interface)
	path.VRF = cmp.Or(path.VRF, other.VRF)
	path.Local = cmp.Or(path.Local, other.Local)
	return path
}

// SamePath reports whether two paths can be the same one on this host.
func SamePath(a, b hal.Path, host Host) bool {
	return Overlap(a, b, host) && couldFind(a, b, host) && couldFind(b, a, host)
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

// Overlap is config.Overlap with the host's knowledge: it also compares the VRFs that the interfaces are in.
func Overlap(a, b hal.Path, host Host) bool {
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
	sameInterface := a.Link() != "" && a.Link() == b.Link()
	return vrfA == vrfB || sameInterface && (!knownA || !knownB)
}

func vrfOf(path hal.Path, host Host) (vrf string, known bool) {
	if path.Member != "" && path.Interface == "" {
		return "", false // a card does not know its member's LAG
	}
	if path.VRF != "" || path.Interface == "" {
		return path.VRF, true
	}
	return host.VRF(path.Interface)
}
