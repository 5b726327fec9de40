package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
)

// readMapping reads the keys of n into t, and reports whether all were good.
func readMapping[T any](r *reader, n *yaml.Node, t *T, all fields[T], more nested) bool {
	before := r.Count
	for _, p := range r.Pairs(n) {
		switch f := all.find(p.Key); {
		case more[p.Key] != nil:
			more[p.Key](p.Value)
		case f == nil || grouped(p.Key):
			known := append(slices.DeleteFunc(all.keys(), grouped), slices.Sorted(maps.Keys(more))...)
			err := unknownKey(p.Key, known)
			if more["auth"] == nil && slices.ContainsFunc(all, func(f field[T]) bool { return f.Secret }) &&
				closest(p.Key, known) == "" {
				// It may be the tail of a secret with a comma in it.
				err = errors.New("unknown key; the keys here are " + strings.Join(known, ", "))
			}
			r.Add(p.Line, err)
		case yamlfile.IsNull(p.Value):
			advice := yamlfile.AdviceFor(p.Key, "starts with # or is ~ or null")
			r.Add(p.Line, fmt.Errorf("%s has no value%s", p.Key, advice))
		case p.Value.Kind != yaml.ScalarNode && f.Type != List:
			advice := yamlfile.AdviceFor(p.Key, "has brackets or a colon")
			r.Add(p.Line, fmt.Errorf("%s takes a single value%s", p.Key, advice))
		default:
			if err := f.parse(t, strings.Join(r.Scalars(p.Value, p.Key), ",")); err != nil {
				r.Add(p.Value.Line, fmt.Errorf("%s: %w", p.Key, err))
			}
		}
	}
	return r.Count == before
}

// readList returns the items of a list that read finds good.
func readList[T any](r *reader, n *yaml.Node, most int, read func(*yaml.Node, *T) bool) (all []*T) {
	switch {
	case yamlfile.IsNull(n):
	case n.Kind != yaml.SequenceNode:
		r.Add(n.Line, errors.New("expected a list here, with a dash before each item"))
	case len(n.Content) > most:
		r.Add(n.Line, fmt.Errorf("this list has %d items; the limit is %d", len(n.Content), most))
	default:
		for _, item := range n.Content {
			t := new(T)
			valid := read(yamlfile.ResolveAlias(item), t)
			if valid {
				all = append(all, t)
			}
		}
	}
	return all
}
