// Package yamlfile reads YAML as people write it, and says on which line they went wrong. It
// finds syntax errors, and text that YAML would change in silence, and never shows a secret.
//
// A Reader belongs to one goroutine.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// A Reader gathers what is wrong with one file.
type Reader struct {
	Problems
	// Warnings are about what is valid and suspect. Hints matter only on a line with a problem.
	Warnings, hints Problems
}

// Document parses the file, and returns nil if it cannot be read further.
func (r *Reader) Document(data []byte) *yaml.Node {
	data, err := textfile.Decode(data)
	if err == nil {
		err = checkItemCount(data)
	}
	if err != nil {
		r.Add(0, err)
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
		case len(document.Content) == 0 || IsNull(document.Content[0]):
		case found:
			r.Add(document.Line, errors.New("a second YAML document starts here; there must be only one"))
			return nil
		case expandedSize(&document, map[*yaml.Node]int{}) > textfile.MaxSize:
			r.Add(0, fmt.Errorf("with its aliases expanded the file is larger than the limit of %d MiB",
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

// ResolveAlias returns the node that an alias stands for, and any other as it is.
func ResolveAlias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// IsNull reports whether a value is left out.
func IsNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// A Pair is a key of a mapping, in lower case, with its value.
type Pair struct {
	Key   string
	Line  int
	Value *yaml.Node
}

// Pairs lists a mapping, with what it merges by "<<" and does not set itself.
func (r *Reader) Pairs(n *yaml.Node) (all []Pair) {
	if n.Kind != yaml.MappingNode {
		if !IsNull(n) {
			r.Add(n.Line, errors.New("expected keys with values here, as in {key: value}"))
		}
		return nil
	}
	const most = 64 // far more than any mapping has keys
	var merged []*yaml.Node
	find := func(key string) int { return slices.IndexFunc(all, func(p Pair) bool { return p.Key == key }) }
	for i := 0; i+1 < len(n.Content); i += 2 {
		key := ResolveAlias(n.Content[i])
		value := ResolveAlias(n.Content[i+1])
		name := strings.ToLower(key.Value)
		switch first := find(name); {
		case len(all) == most:
			r.Add(key.Line, errors.New("this mapping has too many keys"))
			return all
		case name == "<<" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case name == "<<":
			merged = append(merged, value)
		case first >= 0:
			r.Add(key.Line, fmt.Errorf("key %s is repeated; it is also on line %d", Quote(name), all[first].Line))
		default:
			all = append(all, Pair{name, key.Line, value})
		}
	}
	for _, other := range merged {
		for _, p := range r.Pairs(ResolveAlias(other)) {
			if find(p.Key) < 0 && len(all) < most {
				all = append(all, p)
			}
		}
	}
	return all
}

// Scalars returns the text of a scalar, or of each in a list.
func (r *Reader) Scalars(n *yaml.Node, key string) (texts []string) {
	items := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		items = n.Content
	}
	for _, item := range items {
		item = ResolveAlias(item)
		if item.Kind != yaml.ScalarNode {
			r.Add(item.Line, fmt.Errorf("%s takes a list of plain values", key))
		}
		texts = append(texts, item.Value)
	}
	return texts
}
