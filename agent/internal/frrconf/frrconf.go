// Package frrconf turns the bfd block of FRR's configuration into ours. It has no state.
package frrconf

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// A Note names a line that was not carried over, or only in part.
type Note struct {
	Line         int
	Text, Reason string
}

func (n Note) String() string { return fmt.Sprintf("%d: %.200s: %.200s", n.Line, n.Text, n.Reason) }

// Import converts an frr.conf, a bfdd.conf or the output of show running-config. The YAML that
// it returns is a valid configuration.
func Import(text []byte) (yaml []byte, notes []Note, err error) {
	text, err = textfile.Decode(text)
	if err != nil {
		return nil, nil, err
	}
	p := &parser{byName: map[string]*block{}}
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		p.read(newSource(number, line))
	}
	if !p.recognized {
		return nil, nil, errors.New("this is not a configuration of FRR: it has none of its commands")
	}
	yaml = p.write()
	slices.SortStableFunc(p.notes, func(a, b Note) int { return cmp.Compare(a.Line, b.Line) })
	if _, err := config.Parse("the result", yaml); err != nil {
		return nil, p.notes, fmt.Errorf("the file does not make a valid configuration: %w", err)
	}
	return yaml, p.notes, nil
}

func (p *parser) write() []byte {
	var profiles, sessions []string
	earlier := map[netip.Addr][]*config.Entry{}
	names := map[string]bool{}
	for _, b := range p.blocks {
		if b.needsKey {
			b.values["shutdown"] = "true" // so that it does not run in the clear
		}
		switch {
		case b.removed:
		case b.isProfile:
			profiles = append(profiles, item(b.values))
		case p.finishPeer(b, earlier, names):
			sessions = append(sessions, item(b.values))
		}
	}
	for _, use := range p.uses {
		if p.profile(use.name) == nil {
			p.note(use.source, "no profile has this name, so it runs on the defaults, as it did")
		}
	}

	yaml := "# Imported from FRR. The defaults are FRR's own.\ndefaults: {tx: 300ms, rx: 300ms, multiplier: 3}\n"
	if len(profiles) > 0 {
		yaml += "profiles:\n" + strings.Join(profiles, "")
	}
	if len(sessions) > 0 {
		yaml += "sessions:\n" + strings.Join(sessions, "")
	}
	return []byte(yaml)
}

// finishPeer settles what depends on other blocks, and reports whether the peer is carried over.
func (p *parser) finishPeer(b *block, earlier map[netip.Addr][]*config.Entry, names map[string]bool) bool {
	profile := p.profile(b.values["profile"])
	if profile == nil {
		delete(b.values, "profile")
	}
	if b.values["multihop"] != "" && b.values["min-ttl"] == "" && (profile == nil || profile.values["min-ttl"] == "") {
		b.values["min-ttl"] = stockMinTTL
	}
	entry, err := config.ParseSession(b.values)
	if err != nil {
		p.note(b.source, err.Error())
		return false
	}
	overlaps := func(other *config.Entry) bool { return config.Overlap(entry.Path, other.Path) }
	if names[entry.Name] || slices.ContainsFunc(earlier[entry.Path.Peer], overlaps) {
		p.note(b.source, "an earlier peer has its path or its label, and that one's settings stand")
		return false
	}
	names[entry.Name] = true
	earlier[entry.Path.Peer] = append(earlier[entry.Path.Peer], entry)
	return true
}

var (
	keyOrder = []string{
		"name", "peer", "local", "interface", "vrf", "multihop", "profile",
		"tx", "rx", "multiplier", "min-ttl", "role", "shutdown",
	}
	plainScalar = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)
)

// item writes values as an item of a list.
func item(values config.Values) string {
	var fields []string
	for _, key := range keyOrder {
		value, set := values[key]
		if !set {
			continue
		}
		if !plainScalar.MatchString(value) || strings.EqualFold(value, "null") {
			value = strconv.Quote(value)
		}
		fields = append(fields, key+": "+value)
	}
	return "  - {" + strings.Join(fields, ", ") + "}\n"
}
