package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
)

// A Setting describes one key of an interface, a session or a profile.
type Setting struct {
	Key    string
	Type   Type
	Secret bool // can be set, and never read
	Help   string
}

// A field is one key of a T.
type field[T any] struct {
	Setting
	parse  func(*T, string) error
	format func(*T) string // empty if not set
}

func newField[T any, V comparable](key, help string, c codec[V], place func(*T) *V) field[T] {
	return field[T]{
		Setting: Setting{Key: key, Type: c.kind, Help: help},
		parse: func(t *T, text string) (err error) {
			*place(t), err = c.parse(text)
			return err
		},
		format: func(t *T) string {
			var unset V
			if *place(t) == unset {
				return ""
			}
			return c.format(*place(t))
		},
	}
}

func newList[T any, V comparable](key, help string, c codec[V], most int, place func(*T) *[]V) field[T] {
	return field[T]{
		Setting: Setting{Key: key, Type: List, Help: help},
		parse: func(t *T, text string) error {
			var values []V
			for item := range strings.SplitSeq(text, ",") {
				v, err := c.parse(item)
				if err != nil {
					return err
				}
				values = append(values, v)
				if len(values) > most {
					return fmt.Errorf("the list is longer than the limit of %d", most)
				}
			}
			*place(t) = values
			return nil
		},
		format: func(t *T) string {
			var items []string
			for _, v := range *place(t) {
				items = append(items, c.format(v))
			}
			return strings.Join(items, ",")
		},
	}
}

func (f field[T]) secret() field[T] {
	f.Secret = true
	return f
}

type fields[T any] []field[T]

func (all fields[T]) find(key string) *field[T] {
	for i := range all {
		if all[i].Key == key {
			return &all[i]
		}
	}
	return nil
}

func (all fields[T]) keys() []string {
	keys := make([]string, len(all))
	for i := range all {
		keys[i] = all[i].Key
	}
	return keys
}

// liftFields makes some fields of a part into fields of the whole.
func liftFields[T, P any](all fields[P], part func(*T) *P, keys ...string) (lifted fields[T]) {
	for _, key := range keys {
		f := all.find(key)
		lifted = append(lifted, field[T]{
			Setting: f.Setting,
			parse:   func(t *T, text string) error { return f.parse(part(t), text) },
			format:  func(t *T) string { return f.format(part(t)) },
		})
	}
	return lifted
}

// unknownKey says that key is none of known, and which was probably meant.
func unknownKey(key string, known []string) error {
	if meant := closest(key, known); meant != "" {
		return fmt.Errorf("unknown key %s; did you mean %q?", yamlfile.Quote(key), meant)
	}
	return fmt.Errorf("unknown key %s; the keys here are %s", yamlfile.Quote(key), strings.Join(known, ", "))
}

func closest(key string, known []string) (best string) {
	key = strings.ReplaceAll(key[:min(len(key), 64)], "_", "-")
	least := max(1, len(key)/3) + 1
	for _, candidate := range known {
		if d := distance(key, candidate); d < least {
			best = candidate
			least = d
		}
	}
	if best != "" {
		return best
	}
	// "tx-interval" for "tx", or "mult" for "multiplier".
	i := slices.IndexFunc(known, func(candidate string) bool {
		return slices.Contains(strings.Split(key, "-"), candidate) || len(key) > 2 && strings.HasPrefix(candidate, key)
	})
	if i < 0 {
		return ""
	}
	return known[i]
}

// distance counts the insertions, deletions, changes and swaps from a to b.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-2][j-2], d[i-1][j], d[i][j-1])
			default:
				d[i][j] = 1 + min(d[i-1][j-1], d[i-1][j], d[i][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}

// orWord lets a field also take a word, which sets a flag in place of its value.
func (f field[T]) orWord(word string, flag func(*T) *bool) field[T] {
	byValue := f
	f.parse = func(t *T, text string) error {
		*flag(t) = strings.EqualFold(strings.TrimSpace(text), word)
		if *flag(t) {
			return nil
		}
		if err := byValue.parse(t, text); err != nil {
			return fmt.Errorf("%w, nor the word %s", err, word)
		}
		return nil
	}
	f.format = func(t *T) string {
		if *flag(t) {
			return word
		}
		return byValue.format(t)
	}
	return f
}
