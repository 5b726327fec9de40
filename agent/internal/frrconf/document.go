// Package frrconf is the part of FRR's configuration that is bfdd's: the bfd block, and the key
// chains that it names. One Editor reads it, from vtysh and from files alike.
//
// A Document never changes, so any goroutine may read it. An Editor belongs to one goroutine.
package frrconf

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// A kind is what a block is. bfdd prints them in this order.
type kind uint8

const (
	profile kind = iota
	singleHopPeer
	multihopPeer
	key
)

// A block is a profile, a peer, or a key of a chain.
type block struct {
	kind kind
	// head is what its first line says, under our keys: a peer's path, or a name and a key's id.
	head config.Values
	// lines has the argument of each of its commands, by the keywords in the table of settings.
	lines map[string]string
	// number orders the blocks. In a file it is that of the first line.
	number int
}

func (b *block) isPeer() bool { return b.kind == singleHopPeer || b.kind == multihopPeer }

func (b *block) has(keywords string) bool {
	_, ok := b.lines[keywords]
	return ok
}

func (b *block) clone() *block {
	return &block{kind: b.kind, head: maps.Clone(b.head), lines: maps.Clone(b.lines), number: b.number}
}

// A groupID names the blocks that have to be looked at together: a profile, the peers with
// one address, or the keys of a chain.
type groupID struct {
	kind      kind
	name, vrf string
}

// A blockID names a block.
type blockID struct {
	group  groupID
	member string
}

// id leaves out the local address of a single-hop peer, which is a setting like any other to bfdd.
func (b *block) id() blockID {
	group := groupID{kind: b.kind, name: cmp.Or(b.head["peer"], b.head["name"]), vrf: b.head["vrf"]}
	if b.kind == multihopPeer {
		return blockID{group, b.head["local"]}
	}
	return blockID{group, cmp.Or(b.head["interface"], b.head["id"])}
}

// title returns the block's first line.
func (b *block) title() string {
	switch b.kind {
	case profile:
		return "profile " + b.head["name"]
	case key:
		return "key " + b.head["id"]
	default:
		return PeerTitle(b.head)
	}
}

// PeerTitle returns how FRR names a path that is given under our keys.
func PeerTitle(path config.Values) string {
	title := "peer " + path["peer"]
	if path["multihop"] != "" {
		title += " multihop"
	}
	for _, option := range peerOptions {
		if value := path[option.key]; value != "" {
			title += " " + option.keyword + " " + value
		}
	}
	return title
}

// A Document is a whole configuration. The zero value is an empty one.
type Document struct {
	groups     map[groupID][]*block
	lastNumber int
}

// blocks returns those of some kinds, in order.
func (d *Document) blocks(kinds ...kind) (all []*block) {
	for id, group := range d.groups {
		if slices.Contains(kinds, id.kind) {
			all = append(all, group...)
		}
	}
	slices.SortFunc(all, func(a, b *block) int {
		if order := cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.number, b.number)); order != 0 {
			return order
		}
		return cmp.Compare(a.title(), b.title())
	})
	return all
}

// profile returns nil if there is none of that name.
func (d *Document) profile(name string) *block {
	group := d.groups[groupID{kind: profile, name: name}]
	if len(group) == 0 {
		return nil
	}
	return group[0]
}

// WithoutPeers returns the profiles and key chains alone.
func (d *Document) WithoutPeers() *Document {
	e := Editor{Base: d}
	e.removeAll(singleHopPeer, multihopPeer)
	return e.Commit()
}

// Running returns the bfd block as bfdd prints it. It has no secrets: FRR's other daemons print the key chains.
func (d *Document) Running() string {
	var text strings.Builder
	d.writeBFD(&text, func(s setting, value string) bool { return !s.hidden && (s.stock == "" || value != s.stock) })
	return text.String()
}

// Text returns all that Parse needs to make the Document again, and so its secrets too.
func (d *Document) Text() string {
	var text strings.Builder
	all := func(setting, string) bool { return true }
	for _, b := range d.blocks(key) {
		fmt.Fprintf(&text, "key chain %s\n", b.head["name"])
		b.write(&text, all)
		text.WriteString("exit\n")
	}
	d.writeBFD(&text, all)
	return text.String()
}

func (d *Document) writeBFD(text *strings.Builder, shown func(setting, string) bool) {
	blocks := d.blocks(profile, singleHopPeer, multihopPeer)
	if len(blocks) == 0 {
		return
	}
	text.WriteString("!\nbfd\n")
	for _, b := range blocks {
		b.write(text, shown)
	}
	text.WriteString("exit\n!\n")
}

func (b *block) write(text *strings.Builder, shown func(setting, string) bool) {
	fmt.Fprintf(text, " %s\n", b.title())
	for _, s := range settingsOf(b.kind) {
		value, set := b.lines[s.keywords]
		if set && shown(s, value) {
			fmt.Fprintf(text, "  %s\n", strings.TrimSpace(s.keywords+" "+value))
		}
	}
	text.WriteString(" exit\n !\n")
}
