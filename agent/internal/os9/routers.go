package os9

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"strings"
)

const useFRR = "turn BFD on in FRR, and run the agent with --frr-zebra"

var errRouting = errors.New("a routing protocol asks for these sessions; " + useFRR)

// bgp is what decides which of BGP's neighbors have a session, and what kind.
type bgp struct {
	as     string
	all    source // the line "bfd all-neighbors", or zero
	timers timers // of that line, which hold for every neighbor
	peers  []*bgpPeer
	byName map[bgpName]*bgpPeer
}

type bgpName struct{ name, vrf string }

// A bgpPeer is a neighbor, or a peer group.
type bgpPeer struct {
	bgpName
	address            netip.Addr // invalid for a group
	group              string
	as                 string
	updateSource       string // an interface's Linux name
	multihop, shutdown bool
	bfd                setting
	bfdAt              source
}

func (b *bgp) peerNamed(name, vrf string) *bgpPeer {
	address, err := netip.ParseAddr(name)
	if err == nil {
		name = address.String()
	}
	key := bgpName{name, vrf}
	if b.byName == nil {
		b.byName = map[bgpName]*bgpPeer{}
	}
	if b.byName[key] == nil {
		b.byName[key] = &bgpPeer{bgpName: key, address: address}
		b.peers = append(b.peers, b.byName[key])
	}
	return b.byName[key]
}

// withGroup returns a neighbor with what it inherits from its peer group.
func (b *bgp) withGroup(p bgpPeer) bgpPeer {
	group := cmp.Or(b.byName[bgpName{p.group, p.vrf}], &bgpPeer{})
	p.as = cmp.Or(p.as, group.as)
	p.updateSource = cmp.Or(p.updateSource, group.updateSource)
	p.multihop = p.multihop || group.multihop
	p.shutdown = p.shutdown || group.shutdown
	if p.bfd == unset {
		p.bfd = group.bfd
		p.bfdAt = group.bfdAt
	}
	return p
}

// opensRouter reports whether a line begins a router's block.
func (c *switchConfig) opensRouter(at source, words command) bool {
	// An interface has "ipv6 router isis" too.
	if words.take("ipv*6") && c.block.kind == interfaceBlock && !c.block.seemsOver(at) {
		return words.begins("router", "o*spf")
	}
	return words.take("rou*ter") && isAmong(words, []string{"b*gp", "o*spf", "i*sis", "r*ip"})
}

func (c *switchConfig) openRouter(at source, words command) {
	c.block = newBlock(routerBlock, at)
	if words.take("rou*ter", "b*gp") {
		c.block.name = "bgp"
		c.bgp.as = words.next()
	}
}

func (c *switchConfig) readRouter(at source, words command) (known bool, err error) {
	isBGP := c.block.name == "bgp"
	undo := words.take("no")
	switch {
	case words.take("addr*ess-family"):
		c.block.vrf = ""
		for len(words) > 0 && c.block.vrf == "" {
			c.block.vrf = words.option("v*rf")
			words.next()
		}
	case words.take("bf*d", "d*isable"):
	case isBGP && words.take("bf*d", "a*ll-neighbors"):
		c.bgp.all = source{}
		c.bgp.timers = timers{}
		if !undo {
			c.bgp.all = at
			c.bgp.timers, err = words.timers()
		}
	case words.take("bf*d", "a*ll-neighbors"):
		if !undo {
			err = errRouting
		}
	case isBGP && words.take("nei*ghbor"):
		return c.bgp.peerNamed(words.next(), c.block.vrf).read(at, words, undo), nil
	default:
		return false, nil
	}
	return true, err
}

// read takes what follows "neighbor NAME", and reports whether that is understood.
func (p *bgpPeer) read(at source, words command, undo bool) bool {
	switch {
	case words.take("remot*e-as"):
		p.as = when(!undo, words.next())
	case words.take("pe*er-group"):
		p.group = when(!undo, words.next())
	case words.take("up*date-source"):
		p.updateSource = when(!undo, linuxName(strings.Join(words, " ")))
	case words.take("eb*gp-multihop"):
		p.multihop = !undo
	case words.take("sh*utdown"):
		p.shutdown = !undo
	case words.take("bf*d"):
		disable := words.take("d*isable")
		if len(words) > 0 {
			return false
		}
		p.bfd = settingOf(!disable)
		p.bfdAt = at
		if undo {
			p.bfd = unset
		}
	}
	return true
}

// bgpSessions returns a session for each of BGP's neighbors that has BFD.
func (w *writer) bgpSessions() (sessions []neighbor) {
	b := &w.bgp
	// asking has the lines that turn BFD on, each of which gets one note.
	asking := map[source]bool{}
	allDisabled := slices.ContainsFunc(b.peers, func(p *bgpPeer) bool { return p.bfd == off })
	for _, own := range b.peers {
		p := b.withGroup(*own)
		if p.bfd == on {
			asking[p.bfdAt] = true
		}
		if !p.address.IsValid() || p.bfd == off {
			continue
		}
		allDisabled = false
		at := b.all
		if p.bfd == on {
			at = p.bfdAt
		}
		switch {
		case at.number == 0:
		case p.shutdown:
			w.note(at, "the neighbor "+p.name+" is shut down, so it gets no session")
		default:
			sessions = append(sessions, w.bgpSession(p, at))
		}
	}
	if b.all.number != 0 && !allDisabled {
		asking[b.all] = true
	}
	for at := range asking {
		w.note(at, "the sessions with the capture's neighbors are carried over, but not their tie to BGP; "+useFRR)
	}
	return sessions
}

func (w *writer) bgpSession(p bgpPeer, at source) neighbor {
	n := neighbor{source: at, address: p.address, vrf: p.vrf, timers: w.bgp.timers}
	if w.portFacing(p.address, p.vrf) != nil || p.address.IsLinkLocalUnicast() {
		return n
	}
	// Only an external neighbor has to be connected.
	external := p.as != "" && p.as != w.bgp.as
	knownInternal := p.as == w.bgp.as || p.updateSource != ""
	n.multihop = p.multihop || !external && (knownInternal || len(w.subnets) > 0)
	if !n.multihop {
		w.note(at, p.name+" is on no subnet of the capture, and is taken to be connected; if not, add multihop: true")
		return n
	}
	if p.updateSource == "" {
		return n
	}
	for _, own := range cmp.Or(w.portsByName[p.updateSource], &port{}).addresses {
		if own.Addr().Is4() == p.address.Is4() && !own.Addr().IsLinkLocalUnicast() {
			n.local = own.Addr()
			return n
		}
	}
	w.note(at, "the capture has no address for the update-source of "+p.name+"; add it as local")
	return n
}
