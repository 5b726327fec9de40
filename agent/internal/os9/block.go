package os9

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

type blockKind uint8

const (
	noBlock blockKind = iota
	interfaceBlock
	routerBlock
	listBlock
)

// A block is a line such as "interface" or "router", and the lines that belong to it.
//
// A line that is indented further than the first belongs to it, even after a "!". People
// also paste commands without indentation, and a pager spoils it. Then a line belongs to the
// block only if it is a command of such a block. Any other line ends it, because that line
// may have begun another.
type block struct {
	kind   blockKind
	indent int     // of its first line
	ports  []*port // of an interface, or a range of them
	name   string  // of a router's protocol, or of a prefix list
	vrf    string  // of a router's address family

	hasIndented bool // one of its lines was
	separated   bool // a "!" has come since its last line
	nested      bool // it is in a vrrp-group or the like, which is all that "exit" leaves
	// lostAt is the number of the line that ended the last block and was not understood, or zero.
	lostAt int
}

func newBlock(kind blockKind, first source) block {
	return block{kind: kind, indent: max(first.indent, 0)}
}

func (b *block) indents(at source) bool { return at.indent > b.indent }

// seemsOver reports whether the layout puts a line outside the block.
func (b *block) seemsOver(at source) bool {
	return !b.indents(at) && (b.separated || b.hasIndented && at.indent != unknownIndent)
}

func (b *block) exit() {
	if !b.nested {
		*b = block{}
		return
	}
	b.nested = false
	b.vrf = ""
}

// whyUnknown says why a line about BFD was not taken.
func (b *block) whyUnknown() error {
	if b.lostAt != 0 {
		return fmt.Errorf("it is not known what this belongs to, because line %d is not understood", b.lostAt)
	}
	return errors.New("this command is not known here")
}

// readInBlock takes a line that is no global command.
func (c *switchConfig) readInBlock(at source, words command) (known bool, err error) {
	// A prompt says for sure which interface a typed command is for.
	if name := promptedName(at.mode); name != "" && at.indent == 0 {
		known, err = c.readInterface(at, words, []*port{c.portNamed(name)})
		c.recognized = c.recognized || known
		return known, err
	}
	b := &c.block
	switch b.kind {
	case interfaceBlock:
		known, err = c.readInterface(at, words, b.ports)
	case routerBlock:
		known, err = c.readRouter(at, words)
	case listBlock:
		known = c.readPrefixRule(words)
	case noBlock:
		return false, nil
	}
	switch {
	case known || b.goesOn(at, words):
		b.hasIndented = b.hasIndented || b.indents(at)
		b.separated = false
		b.nested = b.nested || isAmong(words, nestingCommands)
	case isAboutBFD(words):
	default:
		*b = block{lostAt: at.number}
	}
	return known, err
}

// goesOn reports whether the block outlasts a line that has nothing to import.
func (b *block) goesOn(at source, words command) bool {
	words.take("no")
	own := isAmong(words, ownCommands[b.kind])
	if b.indents(at) {
		// This could be "interface", misspelled.
		namesInterface := len(words) > 1 && linuxName(strings.Join(words[1:], " ")) != ""
		return own || !namesInterface
	}
	// The switch prints a "!" before each nested block, and anywhere among a router's lines.
	return isAmong(words, nestingCommands) || own && (b.kind == routerBlock || !b.seemsOver(at))
}

func isAmong(words command, keywords []string) bool {
	return slices.ContainsFunc(keywords, func(keyword string) bool { return words.begins(keyword) })
}

// nestingCommands begin a block within a block.
var nestingCommands = strings.Fields("vrrp-g*roup vrrp-i*pv6-group port-channel-p*rotocol addr*ess-family")

// ownCommands are the first words of the commands that occur in each kind of block.
var ownCommands = map[blockKind][]string{
	interfaceBlock: strings.Fields(`
		adv*ertise advertise-*interval arp authentication-*type cha*nnel-member dam*pening dcb-*map dcb-p*olicy
		dis*able dot1p-*priority dot1x dup*lex fec fefd flow*control hold-*time intf-*type ip ipv*6 isis keep*alive
		lacp link-*bundle-monitor lldp mac mem*ber min*imum-links mtu neg*otiation port-channel portm*ode power
		pre*empt pri*ority prot*ocol rate rate-*interval ser*vice-policy service-c*lass sfl*ow sh*utdown
		spa*nning-tree spe*ed sto*rm-control sw*itchport tag*ged tra*ck tun*nel unt*agged ver*sion vir*tual-address
		vlan-*stack vlt-*peer-lag vrrp`),
	routerBlock: strings.Fields(`
		adv*ertise agg*regate-address ar*ea auto-*cost bgp def*ault-information default-m*etric dist*ance
		distr*ibute-list fast-*convergence grace*ful-restart is-t*ype log-*adjacency-changes max*imum-paths
		metric-*style multi-*topology nei*ghbor net*work pas*sive-interface red*istribute router-i*d sh*utdown
		sum*mary-address tim*ers`),
}
