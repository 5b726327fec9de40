package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// document parses the file, and returns nil if it cannot be read further.
func (r *reader) document(data []byte) *yaml.Node {
	data, err := textfile.Decode(data)
	if err == nil {
		err = checkItemCount(data)
	}
	if err != nil {
		r.add(0, err)
		return nil
	}
	decoder := yaml.NewDecoder(bytes.NewReader(data))
	root := &yaml.Node{Kind: yaml.MappingNode}
	found := false
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return root
		case err != nil:
			r.syntax(err, data)
			return nil
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case found:
			r.add(document.Line, errors.New("a second YAML document starts here; there must be only one"))
			return nil
		case expandedSize(&document, map[*yaml.Node]int{}) > textfile.MaxSize:
			r.add(0, fmt.Errorf("with its aliases expanded the file is larger than the limit of %d MiB",
				textfile.MaxSize>>20))
			return nil
		default:
			root = document.Content[0]
			found = true
			r.inspect(root, data)
		}
	}
}

// expandedSize returns about how many bytes n would take without aliases, up to
// just past the limit. An anchor that contains itself is past it.
func expandedSize(n *yaml.Node, anchored map[*yaml.Node]int) int {
	const tooLarge = textfile.MaxSize + 1
	if n.Kind == yaml.AliasNode {
		return anchored[n.Alias]
	}
	if n.Anchor != "" {
		anchored[n] = tooLarge
	}
	size := len(n.Value) + 1
	for _, child := range n.Content {
		size = min(size+expandedSize(child, anchored), tooLarge)
	}
	if n.Anchor != "" {
		anchored[n] = size
	}
	return size
}

func resolveAlias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// A pair is a key of a mapping, in lower case, with its value.
type pair struct {
	key   string
	line  int
	value *yaml.Node
}

// pairs lists a mapping, with what it merges by "<<" and does not set itself.
func (r *reader) pairs(n *yaml.Node) (all []pair) {
	if n.Kind != yaml.MappingNode {
		if !isNull(n) {
			r.add(n.Line, errors.New("expected keys with values here, as in {key: value}"))
		}
		return nil
	}
	const most = 64 // far more than any mapping has keys
	var merged []*yaml.Node
	find := func(key string) int { return slices.IndexFunc(all, func(p pair) bool { return p.key == key }) }
	for i := 0; i+1 < len(n.Content); i += 2 {
		key := resolveAlias(n.Content[i])
		value := resolveAlias(n.Content[i+1])
		name := strings.ToLower(key.Value)
		switch first := find(name); {
		case len(all) == most:
			r.add(key.Line, errors.New("this mapping has too many keys"))
			return all
		case name == "<<" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case name == "<<":
			merged = append(merged, value)
		case first >= 0:
			r.add(key.Line, fmt.Errorf("key %s is repeated; it is also on line %d", quote(name), all[first].line))
		default:
			all = append(all, pair{name, key.Line, value})
		}
	}
	for _, other := range merged {
		for _, p := range r.pairs(resolveAlias(other)) {
			if find(p.key) < 0 && len(all) < most {
				all = append(all, p)
			}
		}
	}
	return all
}

// readMapping reads the keys of n into t, and reports whether all were good.
func readMapping[T any](r *reader, n *yaml.Node, t *T, all fields[T], more nested) bool {
	before := r.count
	for _, p := range r.pairs(n) {
		switch f := all.find(p.key); {
		case more[p.key] != nil:
			more[p.key](p.value)
		case f == nil || grouped(p.key):
			known := append(slices.DeleteFunc(all.keys(), grouped), slices.Sorted(maps.Keys(more))...)
			err := unknownKey(p.key, known)
			if more["auth"] == nil && slices.ContainsFunc(all, func(f field[T]) bool { return f.Secret }) &&
				closest(p.key, known) == "" {
				// It may be the tail of a secret with a comma in it.
				err = errors.New("unknown key; the keys here are " + strings.Join(known, ", "))
			}
			r.add(p.line, err)
		case isNull(p.value):
			r.add(p.line, fmt.Errorf("%s has no value%s", p.key, adviceFor(p.key, "starts with # or is ~ or null")))
		case p.value.Kind != yaml.ScalarNode && f.Type != List:
			r.add(p.line, fmt.Errorf("%s takes a single value%s", p.key, adviceFor(p.key, "has brackets or a colon")))
		default:
			if err := f.parse(t, strings.Join(r.scalars(p.value, p.key), ",")); err != nil {
				r.add(p.value.Line, fmt.Errorf("%s: %w", p.key, err))
			}
		}
	}
	return r.count == before
}

// scalars returns the text of a scalar, or of each in a list.
func (r *reader) scalars(n *yaml.Node, key string) (texts []string) {
	items := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		items = n.Content
	}
	for _, item := range items {
		item = resolveAlias(item)
		if item.Kind != yaml.ScalarNode {
			r.add(item.Line, fmt.Errorf("%s takes a list of plain values", key))
		}
		texts = append(texts, item.Value)
	}
	return texts
}

// readList returns the items of a list that read finds good.
func readList[T any](r *reader, n *yaml.Node, most int, read func(*yaml.Node, *T) bool) (all []*T) {
	switch {
	case isNull(n):
	case n.Kind != yaml.SequenceNode:
		r.add(n.Line, errors.New("expected a list here, with a dash before each item"))
	case len(n.Content) > most:
		r.add(n.Line, fmt.Errorf("this list has %d items; the limit is %d", len(n.Content), most))
	default:
		for _, item := range n.Content {
			t := new(T)
			valid := read(resolveAlias(item), t)
			if valid {
				all = append(all, t)
			}
		}
	}
	return all
}
