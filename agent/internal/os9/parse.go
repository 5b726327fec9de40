package os9

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// A setting is something that a line can turn on or off.
type setting uint8

const (
	unset setting = iota
	on
	off
)

func settingOf(isOn bool) setting {
	if isOn {
		return on
	}
	return off
}

// A switchConfig is what matters of a running-config.
type switchConfig struct {
	recognized  bool
	model       string
	global      setting // "bfd enable"
	ports       []*port
	portsByName map[string]*port
	neighbors   []neighbor
	bgp         bgp
	routes      []staticRoute
	coverages   []coverage
	lists       map[string][]prefixRule
	notes       []Note

	block block // the one that is being read
}

func parse(capture []byte) (*switchConfig, error) {
	capture, err := textfile.Decode(capture)
	if err != nil {
		return nil, err
	}
	all, err := lines(string(capture))
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(all, isOS10); i >= 0 {
		return nil, fmt.Errorf("line %d, %.60q, is from Dell OS10, whose commands differ; only OS9 can be imported",
			all[i].number, all[i].text)
	}
	c := &switchConfig{portsByName: map[string]*port{}, lists: map[string][]prefixRule{}}
	for _, line := range all {
		c.read(line)
	}
	return c, nil
}

func (c *switchConfig) note(at source, reason string) {
	c.notes = append(c.notes, Note{at.number, at.text, reason})
}

// read takes in one line.
func (c *switchConfig) read(at source) {
	if c.model == "" {
		c.model = modelOf(at.text)
	}
	words := wordsOf(at.text)
	if len(words) == 0 {
		c.block.separated = c.block.separated || strings.HasPrefix(at.text, "!")
		return
	}
	if isText(words) {
		return
	}
	if at.rejected {
		c.readRejected(at, words)
		return
	}
	if at.mode == "conf" {
		c.block = block{}
	}
	known, err := c.readGlobal(at, words)
	c.recognized = c.recognized || known
	if !known {
		known, err = c.readInBlock(at, words)
	}
	if !known && isAboutBFD(words) {
		err = c.block.whyUnknown()
	}
	if err != nil {
		c.note(at, err.Error())
	}
}

// isText reports whether a line sets nothing that matters, though it may have any word in it.
func isText(words command) bool {
	describesNeighbor := len(words) > 2 && words.begins("nei*ghbor") && matches(words[2], "des*cription")
	return describesNeighbor || words.begins("des*cription") || words.begins("nam*e") || words.begins("ho*stname") ||
		words.begins("rem*ark") || words.begins("sh*ow") || words.begins("do")
}

func isAboutBFD(words command) bool {
	start := words[:min(len(words), 4)]
	return start.has("bf*d")
}

func (c *switchConfig) readRejected(at source, words command) {
	if isAboutBFD(words) {
		c.note(at, "the switch answered it with an error")
	}
	if words.begins("in*terface") || words.begins("rou*ter") {
		c.block = block{lostAt: at.number}
	}
}

// readGlobal takes the commands that mean the same in any block, and end it.
func (c *switchConfig) readGlobal(at source, words command) (known bool, err error) {
	undo := words.take("no")
	ipv6 := words.begins("ipv*6")
	switch {
	case len(words) == 1 && words.take("end"):
		c.block = block{}
	case len(words) == 1 && (words.take("ex*it") || words.take("exit-*address-family")):
		c.block.exit()
	case !undo && words.take("in*terface"):
		c.openInterface(at, words)
	case !undo && c.opensRouter(at, words):
		c.openRouter(at, words)
	case words.take("ip", "pr*efix-list"), words.take("ipv*6", "pr*efix-list"):
		c.block = newBlock(listBlock, at)
		c.block.name = words.next()
		if undo {
			delete(c.lists, c.block.name)
		}
	case words.take("ip", "ro*ute"), words.take("ipv*6", "ro*ute"):
		c.block = block{}
		return true, c.readRoute(at, words, ipv6, undo)
	case words.take("bf*d", "p*rotocol-liveness"):
		return true, errors.New("there is nothing to set: a session says AdminDown when its last client leaves")
	case words.begins("bf*d", "e*nable") && c.isGlobal(at, undo):
		c.block = block{}
		c.global = settingOf(!undo)
	default:
		return false, nil
	}
	return true, nil
}

// isGlobal tells the global "bfd enable" from an interface's.
func (c *switchConfig) isGlobal(at source, undo bool) bool {
	b := &c.block
	switch {
	case undo && promptedName(at.mode) != "":
		return false
	case b.lostAt != 0:
		// It may be meant for an interface that is not understood.
		return !undo
	}
	return b.kind != interfaceBlock || b.seemsOver(at)
}
