package track

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A next hop is asked every askInterval, and is dead after deadAfter without an answer.
// That is three rounds, in each of which the kernel asks up to three times.
const (
	askInterval  = 3 * time.Second
	deadAfter    = 10 * time.Second
	pollInterval = 250 * time.Millisecond
)

// A prober asks next hops by ARP or ND whether they are there, while BFD does not.
type prober struct {
	network Network
	targets map[platform.NeighborKey]*probeTarget
}

type probeTarget struct {
	since, askedAt time.Time
	state          decision
	gates          map[*gate]bool // that want to know
}

// ofHop returns what the silence or the answers of a next hop on a link mean for what follows g.
func (p *prober) ofHop(g *gate, via netip.Addr, link platform.Link) decision {
	key := platform.NeighborKey{Link: link.Index, Addr: via}
	switch {
	case g.linkLost():
		return out
	case !link.Enabled || !link.Carrier:
		delete(p.targets, key) // so that only a new answer counts
		return out
	case !link.Ethernet || link.NoARP || !via.IsValid():
		return in
	}
	t := p.targets[key]
	if t == nil {
		t = &probeTarget{since: time.Now(), gates: map[*gate]bool{}}
		p.targets[key] = t
		p.ask(key, t)
	}
	t.gates[g] = true
	return t.state
}

// ofSession is ofHop for a rule, which has no next hop but its session's peer.
func (p *prober) ofSession(g *gate) decision {
	onCard := config.CardOf(g.link()) != ""
	switch {
	case g.linkLost():
		return out
	case g.device.Name != "":
		link, _ := p.network.LinkByName(g.device.Name)
		return p.ofHop(g, g.path.Peer, link)
	case g.fault == hal.Stale:
		return asIs
	case onCard:
		return in
	case g.path.Multihop:
		return p.ofRoute(g.path)
	}
	link, found := p.network.LinkByName(g.path.Interface)
	if !found {
		link = connectedLink(p.network, g.path.Peer, g.path.VRF, 0)
	}
	return p.ofHop(g, g.path.Peer, link)
}

// ofRoute goes by the link that the routing table picks for a multihop peer.
func (p *prober) ofRoute(path hal.Path) decision {
	vrf, _ := p.network.LinkByName(path.VRF)
	hop, err := p.network.Lookup(path.Peer, netip.Addr{}, vrf.Index)
	link, _ := p.network.Link(hop.Link)
	if err != nil || !link.Carrier {
		return out
	}
	return in
}

// linkLost reports whether the HAL has no way to the session's peer.
func (g *gate) linkLost() bool {
	return g.fault == hal.NoInterface || g.fault == hal.LinkDown || g.fault == hal.NoRoute
}

func (p *prober) ask(key platform.NeighborKey, t *probeTarget) {
	t.askedAt = time.Now()
	_ = p.network.Solicit(key) // a failure shows as no answer
}

func (p *prober) busy() bool { return len(p.targets) > 0 }

// poll asks the next hops that are due, and returns the gates of those that have changed.
func (p *prober) poll() (moved []*gate) {
	for key, t := range p.targets {
		maps.DeleteFunc(t.gates, func(g *gate, _ bool) bool { return g.verdict != status.ShutDown })
		if len(t.gates) == 0 {
			delete(p.targets, key)
			continue
		}
		state := t.stateAfter(p.network.Answered(key))
		if state != t.state {
			t.state = state
			moved = slices.AppendSeq(moved, maps.Keys(t.gates))
		}
		if time.Since(t.askedAt) >= askInterval {
			p.ask(key, t)
		}
	}
	return moved
}

// stateAfter takes in when the kernel last had an answer. The kernel forgets that when an
// entry is flushed, which is no sign of death.
func (t *probeTarget) stateAfter(answered time.Time) decision {
	// The kernel counts in hundredths of a second.
	const rounding = 20 * time.Millisecond
	state := t.state
	if answered.After(t.since) || state == asIs && answered.After(t.since.Add(-rounding)) {
		t.since = answered
		state = in
	}
	if time.Since(t.since) >= deadAfter {
		state = out
	}
	return state
}

// forgetGates starts a pass in which every gate that still wants to know will ask again.
func (p *prober) forgetGates() {
	for _, t := range p.targets {
		clear(t.gates)
	}
}
