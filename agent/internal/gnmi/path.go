package gnmi

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// maxDepth is the most elements of a path. The models are 8 deep.
const maxDepth = 16

// A pattern is a request's path, joined to its prefix.
type pattern struct {
	origin string
	elems  []*gpb.PathElem
}

func (p pattern) String() string {
	var b strings.Builder
	for _, e := range p.elems {
		b.WriteString("/" + e.GetName())
		for _, key := range slices.Sorted(maps.Keys(e.GetKey())) {
			b.WriteString("[" + key + "=" + e.GetKey()[key] + "]")
		}
	}
	const longest = 300
	return strconv.Quote("/" + strings.TrimPrefix(b.String()[:min(b.Len(), longest)], "/"))
}

func parsePattern(prefix, path *gpb.Path) (pattern, error) {
	p := pattern{origin: prefix.GetOrigin() + path.GetOrigin(), elems: slices.Concat(prefix.GetElem(), path.GetElem())}
	if prefix.GetOrigin() == path.GetOrigin() {
		p.origin = path.GetOrigin()
	}
	// Clients that fill in the deprecated field beside elem mean the same by it.
	onlyOld := func(p *gpb.Path) bool {
		return len(p.GetElem()) == 0 && len(p.GetElement()) > 0 //nolint:staticcheck // to refuse it
	}
	switch {
	case prefix.GetOrigin() != "" && path.GetOrigin() != "" && prefix.GetOrigin() != path.GetOrigin():
		return p, status.Error(codes.InvalidArgument, "the prefix and the path have different origins")
	case onlyOld(prefix) || onlyOld(path):
		return p, status.Error(codes.InvalidArgument, "the path uses the deprecated field element; use elem")
	case len(p.elems) > maxDepth:
		return p, status.Errorf(codes.InvalidArgument, "the path has more than %d elements", maxDepth)
	case slices.ContainsFunc(p.elems, func(e *gpb.PathElem) bool { return e.GetName() == "" }):
		return p, status.Errorf(codes.InvalidArgument, "path %v has an element without a name", p)
	case !slices.Contains([]string{"", "openconfig", openconfigModule, agentModule}, p.origin):
		return p, status.Errorf(codes.Unimplemented, "origin %.64q is not served; use openconfig or none", p.origin)
	}
	return p, nil
}

// named reports whether a name, with or without its module, is the step's.
func (s step) named(name string) bool {
	module, bare, qualified := strings.Cut(name, ":")
	return name == s.name || qualified && bare == s.name && module == s.module
}

// A pick is a leaf that a pattern selects.
type pick struct {
	*leaf
	depth int // of the node that the pattern names: the leaf, or one above it
	// keys are the only ones wanted, where keyed says so.
	keys  [2]string
	keyed [2]bool
}

func (p *pick) covers(keys [2]string) bool {
	return (!p.keyed[0] || p.keys[0] == keys[0]) && (!p.keyed[1] || p.keys[1] == keys[1])
}

// within reports whether the leaf is at most level steps below the node that the pattern
// names, as the depth extension asks. Level zero is no limit.
func (p *pick) within(level uint32) bool { return level == 0 || uint32(len(p.steps)-p.depth) <= level }

// match tries elems on the steps from p.depth on. It sets badKey if only a key's
// name stood in the way.
func (p pick) match(elems []*gpb.PathElem, badKey *bool) (pick, bool) {
	if len(elems) == 0 {
		return p, true
	}
	e := elems[0]
	if e.GetName() == "..." {
		for len(elems) > 0 && elems[0].GetName() == "..." {
			elems = elems[1:]
		}
		for ; p.depth <= len(p.steps); p.depth++ {
			if found, ok := p.match(elems, badKey); ok {
				return found, true
			}
		}
		return p, false
	}
	if p.depth == len(p.steps) || e.GetName() != "*" && !p.steps[p.depth].named(e.GetName()) {
		return p, false
	}
	s := p.steps[p.depth]
	for key, wanted := range e.GetKey() {
		if key != s.key || key == "" {
			*badKey = true
			return p, false
		}
		p.keys[s.level] = wanted
		p.keyed[s.level] = wanted != "*"
	}
	p.depth++
	return p.match(elems[1:], badKey)
}

// A selection is the picks of each table, by its order.
type selection [][]pick

// selectLeaves returns the leaves that p selects. It fails if the models as
// served have nothing there.
func (s *schema) selectLeaves(p pattern) (selection, error) {
	sel := make(selection, len(s.tables))
	found := false
	badKey := false
	for _, l := range s.leaves {
		if picked, ok := (pick{leaf: l}).match(p.elems, &badKey); ok {
			sel[l.table.order] = append(sel[l.table.order], picked)
			found = true
		}
	}
	switch {
	case found:
		return sel, nil
	case badKey:
		return nil, status.Errorf(codes.InvalidArgument, "path %v has a key that its list does not have", p)
	}
	return nil, status.Errorf(codes.Unimplemented, "path %v is not in the models that this agent serves", p)
}

// filter returns the picks that keep accepts.
func (sel selection) filter(keep func(*leaf) bool) selection {
	kept := make(selection, len(sel))
	for i, picks := range sel {
		kept[i] = slices.DeleteFunc(slices.Clone(picks), func(p pick) bool { return !keep(p.leaf) })
	}
	return kept
}

// within returns the picks that the depth extension leaves.
func (sel selection) within(level uint32) selection {
	kept := make(selection, len(sel))
	for i, picks := range sel {
		kept[i] = slices.DeleteFunc(slices.Clone(picks), func(p pick) bool { return !p.within(level) })
	}
	return kept
}

func (sel selection) has(matches func(*leaf) bool) bool {
	return slices.ContainsFunc(sel, func(picks []pick) bool {
		return slices.ContainsFunc(picks, func(p pick) bool { return matches(p.leaf) })
	})
}

// covers reports whether any leaf of a record is selected.
func (sel selection) covers(t *table, keys [2]string) bool {
	picks := sel[t.order]
	for i := range picks {
		if picks[i].covers(keys) {
			return true
		}
	}
	return false
}

// inModels returns a test for the leaves that use_models allows.
func inModels(models []*gpb.ModelData) (func(*leaf) bool, error) {
	var names []string
	for _, m := range models {
		if !slices.ContainsFunc(supportedModels(), func(s *gpb.ModelData) bool { return s.GetName() == m.GetName() }) {
			return nil, status.Errorf(codes.Unimplemented,
				"model %.64q is not served; Capabilities lists those that are", m.GetName())
		}
		names = append(names, m.GetName())
	}
	return func(l *leaf) bool { return len(names) == 0 || slices.Contains(names, l.steps[len(l.steps)-1].module) }, nil
}
