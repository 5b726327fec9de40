package frrconf

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// A source is one line.
type source struct {
	number int
	indent int
	words  []string
}

func newSource(number int, line string) source {
	blank := func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }
	s := source{number: number, words: strings.FieldsFunc(line, blank)}
	s.indent = len(line) - len(strings.TrimLeftFunc(line, blank))
	return s
}

// command splits a line into its first keyword, in lower case, and the rest.
func (s source) command() (keyword string, args []string, negated bool) {
	words := s.words
	if len(words) > 1 && strings.EqualFold(words[0], "no") {
		negated = true
		words = words[1:]
	}
	return strings.ToLower(words[0]), words[1:], negated
}

// A block is a peer or a profile. Its values have our keys.
type block struct {
	source
	isProfile bool
	values    config.Values
	removed   bool // by a later line
	needsKey  bool // FRR authenticates it
}

// A use is a line that selects a profile.
type use struct {
	source
	name string
}

// A parser reads lines in order. As in FRR, a command belongs to the innermost block that has it.
type parser struct {
	recognized bool
	inBFD      bool
	bfdIndent  int
	indented   bool   // the bfd block indents its lines
	current    *block // nil between peers and profiles

	blocks []*block
	byName map[string]*block
	uses   []use
	notes  []Note
}

// topLevel has the first words of FRR's commands that end a bfd block.
var topLevel = strings.Fields(`access-list affinity-map agentx banner bgp debug domainname enable end evpn fpm frr
	hostname interface ip ipv6 key l2vpn line log mac mpls nexthop-group password pbr-map pseudowire route-map router
	rpki segment-routing service username vni vrf zebra`)

func (p *parser) note(s source, reason string) {
	p.notes = append(p.notes, Note{Line: s.number, Text: strings.Join(s.words, " "), Reason: reason})
}

func (p *parser) profile(name string) *block { return p.byName["profile "+name] }

func (p *parser) read(s source) {
	if len(s.words) == 0 || strings.ContainsAny(s.words[0][:1], "!#") {
		return
	}
	keyword, args, negated := s.command()
	switch {
	case keyword == "bfd" && len(args) == 0:
		p.enterBFD(s, negated)
	case slices.Contains(topLevel, keyword):
		p.recognized = true
		p.inBFD = false
		p.readElsewhere(s)
	case !p.inBFD:
		p.readElsewhere(s)
	default:
		p.indented = p.indented || s.indent > p.bfdIndent
		p.readInBFD(s)
	}
}

func (p *parser) enterBFD(s source, negated bool) {
	p.recognized = true
	p.inBFD = !negated
	p.bfdIndent = s.indent
	p.indented = false
	p.current = nil
	if negated {
		p.blocks = nil
		clear(p.byName)
	}
}

// readElsewhere reads a line outside the bfd block. The protocols' own BFD lines stay in FRR.
func (p *parser) readElsewhere(s source) {
	keyword, args, negated := s.command()
	if keyword == "peer" && len(args) > 0 && !negated {
		if _, err := config.ParseSession(config.Values{"peer": args[0]}); err == nil {
			p.note(s, "it is outside the bfd block")
		}
	}
	selects := func(word string) bool { return word == "profile" || word == "default-profile" }
	i := slices.IndexFunc(s.words, selects)
	isFreeText := slices.Contains(s.words, "description")
	if i > 0 && i+1 < len(s.words) && slices.Contains(s.words[:i], "bfd") && !negated && !isFreeText {
		p.uses = append(p.uses, use{s, s.words[i+1]})
	}
}

func (p *parser) readInBFD(s source) {
	keyword, args, negated := s.command()
	switch {
	case keyword == "exit" || keyword == "quit":
		p.inBFD = p.current != nil
		p.current = nil
	case keyword == "peer":
		values, err := parsePeer(args)
		p.enter(&block{source: s, values: values}, err, negated)
	case keyword == "profile" && !p.selectsProfile(s):
		p.enterProfile(s, args, negated)
	case p.current == nil && p.indented && s.indent <= p.bfdIndent:
		p.inBFD = false
		p.readElsewhere(s)
	case p.current == nil:
		p.note(s, "the agent has nothing like it")
	case p.current.values == nil:
		p.note(s, "its peer or profile is not carried over")
	default:
		if err := p.set(p.current, s); err != nil {
			p.note(s, err.Error())
		}
	}
}

// selectsProfile reports whether a profile line belongs to a peer, and does not begin a profile.
func (p *parser) selectsProfile(s source) bool {
	if p.current == nil || p.current.isProfile {
		return false
	}
	if p.current.indent == p.bfdIndent || s.indent > p.current.indent {
		return true
	}
	p.note(s, "this is taken to begin a profile, as its indentation says; "+
		"FRR gives it to the peer above, which has no exit")
	return false
}

func (p *parser) enterProfile(s source, args []string, negated bool) {
	if len(args) != 1 {
		p.enter(&block{source: s, isProfile: true}, errors.New("a profile has one name"), negated)
		return
	}
	p.enter(&block{source: s, isProfile: true, values: config.Values{"name": args[0]}}, config.Label(args[0]), negated)
}

// enter begins a block, or returns to an earlier one with its first line, or removes that.
func (p *parser) enter(b *block, err error, remove bool) {
	if err != nil {
		p.note(b.source, err.Error())
		b.values = nil
		p.current = b
		return
	}
	name := "profile " + b.values["name"]
	if !b.isProfile {
		name = fmt.Sprint(b.values)
	}
	earlier := p.byName[name]
	switch {
	case remove:
		p.current = nil
		if earlier != nil {
			earlier.removed = true
			delete(p.byName, name)
		}
	case earlier != nil:
		p.current = earlier
	default:
		p.current = b
		p.byName[name] = b
		p.blocks = append(p.blocks, b)
	}
}

// parsePeer reads the rest of a peer's first line.
func parsePeer(args []string) (config.Values, error) {
	if len(args) == 0 {
		return nil, errors.New("a peer needs an address")
	}
	values := config.Values{"peer": args[0]}
	keys := map[string]string{"local-address": "local", "interface": "interface", "vrf": "vrf"}
	for rest := args[1:]; len(rest) > 0; {
		option := strings.ToLower(rest[0])
		switch {
		case option == "multihop":
			values["multihop"] = "true"
			rest = rest[1:]
		case option == "bfd-mode":
			return nil, errors.New("the agent has no Seamless BFD")
		case keys[option] == "" || len(rest) == 1:
			return nil, fmt.Errorf("%q is not multihop, or local-address, interface or vrf with a value", rest[0])
		default:
			values[keys[option]] = rest[1]
			rest = rest[2:]
		}
	}
	maps.DeleteFunc(values, func(key, value string) bool { return key == "vrf" && value == "default" })
	_, err := config.ParseSession(values)
	return values, err
}
