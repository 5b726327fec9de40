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

// A source is one line of a file.
type source struct {
	number, indent int
	words          Words
}

// A use is a line that selects a profile.
type use struct {
	source
	name string
}

// An importer has an Editor read a file that a person may have pasted together, and notes what that leaves out.
type importer struct {
	editor     Editor
	lines      []source
	recognized bool
	// section and block are the lines that opened those.
	section, block source
	uses           []use
	notes          []Note
}

// Import converts an frr.conf, a bfdd.conf or the output of show running-config. The YAML that
// it returns is a valid configuration.
func Import(text []byte) (yaml []byte, notes []Note, err error) {
	text, err = textfile.Decode(text)
	if err != nil {
		return nil, nil, err
	}
	p := &importer{editor: Editor{Base: &Document{}, FromFile: true, tolerant: true}}
	for line := range strings.Lines(string(text)) {
		indent := len(line) - len(strings.TrimLeftFunc(line, isBlank))
		p.read(source{number: len(p.lines) + 1, indent: indent, words: Split(line)})
	}
	if !p.recognized {
		return nil, nil, errors.New("this is not a configuration of FRR: it has none of its commands")
	}
	yaml = p.write(p.editor.Commit())
	slices.SortStableFunc(p.notes, func(a, b Note) int { return cmp.Compare(a.Line, b.Line) })
	if _, err := config.Parse("the result", yaml); err != nil {
		return nil, p.notes, fmt.Errorf("the file does not make a valid configuration: %w", err)
	}
	return yaml, p.notes, nil
}

func (p *importer) note(s source, reason string) {
	p.notes = append(p.notes, Note{Line: s.number, Text: s.words.String(), Reason: reason})
}

func (p *importer) read(s source) {
	e := &p.editor
	p.lines = append(p.lines, s)
	p.followIndentation(s)
	before := e.mode
	warning, err := e.Do(s.words)
	w, negated := s.words.negation()
	switch {
	case len(w) == 0 || e.mode != outside && e.chain != "":
		return
	case e.mode == inBlock && w.Begin(otherAuth) && !negated:
		p.note(source{number: s.number, words: w[:min(2, len(w))]},
			"keys are not carried over, so it is shut down; give it auth, and remove shutdown")
	case warning != nil || err != nil:
		p.note(s, cmp.Or(warning, err).Error())
	case e.mode == outside:
		p.readElsewhere(s)
	case w.Begin(selectProfile) && !negated && e.mode == inBlock && e.open.group.kind != profile:
		p.uses = append(p.uses, use{s, w[1]})
	}
	p.recognized = p.recognized || e.mode != outside || slices.Contains(topLevel, strings.ToLower(w[0]))
	switch {
	case w.Are("bfd"):
		p.section = s
		p.block = s
	case w.Begin("peer"), before == inSection, w.Begin(selectProfile) && e.open.group.kind == profile:
		p.block = s
	}
}

// followIndentation leaves a block that has no exit, where the indentation says that it has ended.
func (p *importer) followIndentation(s source) {
	e := &p.editor
	indents := p.block.indent > p.section.indent
	w, _ := s.words.negation()
	switch {
	case len(w) == 0 || e.chain != "" || !indents:
	case e.mode == inSection && s.indent <= p.section.indent && !w.Begin("peer") && !w.Begin(selectProfile):
		e.mode = outside
	case e.mode > inSection && e.open.group.kind != profile && w.Begin(selectProfile) && s.indent <= p.block.indent:
		e.mode = inSection
		p.note(s, "this is taken to begin a profile, as its indentation says; "+
			"FRR gives it to the peer above, which has no exit")
	}
}

// readElsewhere reads a line outside the bfd block. The protocols' own BFD lines stay in FRR.
func (p *importer) readElsewhere(s source) {
	w, negated := s.words.negation()
	if strings.EqualFold(w[0], "peer") && len(w) > 1 && !negated {
		if _, err := netip.ParseAddr(w[1]); err == nil {
			p.note(s, "it is outside the bfd block")
		}
	}
	i := slices.IndexFunc(w, func(word string) bool { return word == "profile" || word == "default-profile" })
	isFreeText := slices.Contains(w, "description")
	if i > 0 && i+1 < len(w) && slices.Contains(w[:i], "bfd") && !negated && !isFreeText {
		p.uses = append(p.uses, use{s, w[i+1]})
	}
}

func (p *importer) write(d *Document) []byte {
	blocks := d.blocks(profile, singleHopPeer, multihopPeer)
	slices.SortFunc(blocks, func(a, b *block) int { return cmp.Compare(a.number, b.number) })
	var profiles, sessions []string
	peers := peerSet{byAddress: map[netip.Addr][]*config.Entry{}, names: map[string]bool{}}
	for _, b := range blocks {
		values := b.values()
		if b.wantsAuth() {
			values["shutdown"] = "true" // so that it does not run in the clear
		}
		if b.kind == profile {
			profiles = append(profiles, item(values))
			continue
		}
		p.finishPeer(d, b, values)
		if err := peers.add(values); err != nil {
			p.note(p.lines[b.number-1], err.Error())
			continue
		}
		sessions = append(sessions, item(values))
	}
	for _, use := range p.uses {
		if d.profile(use.name) == nil {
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

// finishPeer settles the values that depend on other blocks.
func (p *importer) finishPeer(d *Document, b *block, values config.Values) {
	if b.has(label) {
		values["name"] = b.lines[label]
	}
	if d.profile(values["profile"]) == nil {
		delete(values, "profile")
	}
	setsTTL := func(name string) bool { return d.profile(name) != nil && d.profile(name).has(minimumTTL) }
	getsTTL := func(u use) bool { return slices.Contains(u.words, values["peer"]) && setsTTL(u.name) }
	if b.kind == multihopPeer && values["min-ttl"] == "" && !setsTTL(values["profile"]) &&
		!slices.ContainsFunc(p.uses, getsTTL) {
		values["min-ttl"] = strconv.Itoa(int(config.FRRStock.MinTTL))
	}
}

// A peerSet is the sessions that are carried over.
type peerSet struct {
	byAddress map[netip.Addr][]*config.Entry
	names     map[string]bool
}

func (s peerSet) add(values config.Values) error {
	entry, err := config.ParseSession(values)
	if err != nil {
		return err
	}
	overlaps := func(other *config.Entry) bool { return config.Overlap(entry.Path, other.Path) }
	if s.names[entry.Name] || slices.ContainsFunc(s.byAddress[entry.Path.Peer], overlaps) {
		return errors.New("an earlier peer has its path or its label, and that one's settings stand")
	}
	s.names[entry.Name] = true
	s.byAddress[entry.Path.Peer] = append(s.byAddress[entry.Path.Peer], entry)
	return nil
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
