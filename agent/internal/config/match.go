package config

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
)

// This file has the entries of interfaces with match. Their names are their patterns.

const maxMatches = 256

// OfInterface returns the entry that applies to an interface: that of its name, or else the first match, or nil.
// A port has that of the device which stands for it.
func (c *Config) OfInterface(name string) *Entry {
	if e := c.interfaces[c.DeviceOf(name)]; e != nil || name == "" {
		return e
	}
	for _, e := range c.Matches {
		if matches, _ := path.Match(e.Name, name); matches { // the pattern was checked
			return e
		}
	}
	return nil
}

// firstValues returns what an entry starts from that is made at run time. So a change to one
// setting of an interface leaves it the rest of its match.
func (c *Config) firstValues(kind Kind, name string) *Entry {
	e := &Entry{}
	if kind == Interface && c.OfInterface(name) != nil {
		*e = *c.OfInterface(name)
	}
	e.Name = name
	return e
}

func parsePattern(text string) (string, error) {
	if strings.Contains(text, "[!") {
		return "", errors.New("write [^0] in place of [!0]")
	}
	_, err := path.Match(text, "")
	if err != nil || text == "" || len(text) > maxAltname || slices.ContainsFunc([]rune(text), isNoPartOfName) {
		return "", fmt.Errorf(`%s is not a pattern such as "en*" or "eth[0-3]"`, yamlfile.Quote(text))
	}
	return text, nil
}

func isNoPartOfName(r rune) bool { return r == ' ' || r == ':' || unprintable(r) }

// interfaces reads those with a name, and those with match.
func (r *reader) interfaces(list *yaml.Node) {
	patterns := map[*Entry]string{}
	withMatch := append(slices.Clone(fileInterfaceFields), field[Entry]{
		Setting: Setting{Key: "match", Type: Text},
		parse: func(e *Entry, text string) (err error) {
			patterns[e], err = parsePattern(text)
			return err
		},
	})
	c := r.config
	for _, e := range r.entries(list, Interface, withMatch) {
		pattern := patterns[e]
		repeated := slices.IndexFunc(c.Matches, func(other *Entry) bool { return other.Name == pattern })
		switch {
		case (pattern == "") == (e.Name == ""):
			r.Add(e.line, errors.New("an interface needs a name or a match, and not both"))
		case pattern == "":
			c.Interfaces = append(c.Interfaces, e)
		case repeated >= 0:
			r.Add(e.line, fmt.Errorf("this match repeats %s", c.Matches[repeated].origin(c.File)))
		case len(c.Matches) == maxMatches:
			r.Add(e.line, fmt.Errorf("more interfaces have a match than the limit of %d", maxMatches))
		default:
			e.Name = pattern
			c.Matches = append(c.Matches, e)
		}
	}
}

// compareOrder finds that the matches which two configurations share have changed places.
func compareOrder(old, next []*Entry) Differences {
	shared := func(all, others []*Entry) (patterns []string) {
		for _, e := range all {
			if slices.ContainsFunc(others, func(other *Entry) bool { return other.Name == e.Name }) {
				patterns = append(patterns, e.Name)
			}
		}
		return patterns
	}
	if slices.Equal(shared(old, next), shared(next, old)) {
		return nil
	}
	return Differences{{Verb: "changed", Noun: "setting", Name: "the order of the interfaces with match"}}
}
