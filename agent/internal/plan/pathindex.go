package plan

import (
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// An Index finds, among things with one peer, those whose path may overlap a given
// one. One peer can have thousands of paths, as fe80::1 has on a host with many VLANs.
type Index[T any] struct {
	all         []T
	byInterface map[string][]T
	byLocal     map[netip.Addr][]T
}

// Add enters an item.
func (x *Index[T]) Add(path hal.Path, item T) {
	if x.all == nil {
		x.byInterface = map[string][]T{}
		x.byLocal = map[netip.Addr][]T{}
	}
	x.all = append(x.all, item)
	x.byInterface[path.Interface] = append(x.byInterface[path.Interface], item)
	x.byLocal[path.Local] = append(x.byLocal[path.Local], item)
}

// Candidates returns every item that may overlap path, and perhaps more.
func (x *Index[T]) Candidates(path hal.Path) []T {
	same := x.all
	var open []T
	if path.Interface != "" {
		same = x.byInterface[path.Interface]
		open = x.byInterface[""]
	}
	sameLocal := x.byLocal[path.Local]
	openLocal := x.byLocal[netip.Addr{}]
	if path.Local.IsValid() && len(sameLocal)+len(openLocal) < len(same)+len(open) {
		return slices.Concat(sameLocal, openLocal)
	}
	return slices.Concat(same, open)
}
