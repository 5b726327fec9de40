package paths

import (
	"net/netip"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An Entry is one session of a Table.
type Entry struct {
	Slot int // below the capacity, and small while sessions are few
	ID   wire.Discriminator

	state      wire.State
	unreported bool // the agent has not been told of its Location
	queued     bool // it is among the table's reports

	// Its Addressing and Route are form, with these three filled in.
	form       *form
	peer       netip.Addr
	peerMAC    [6]byte
	sourcePort uint16

	solicitAt pace.Instant // zero until its neighbour has been looked at
	holdUntil pace.Instant // the end of a limited hold, or zero; see holdTime

	anchor      *anchor // nil once it is removed
	anchorIndex int     // among its anchor's entries
}

// A form is an Addressing and a Route with blanks for what tells one peer from another.
// That is most of an entry, and the sessions of a link mostly share one. It never changes.
type form struct {
	addressing Addressing
	route      Route
	// These say that the route's Key.Peer and nextHop are blanks.
	keyedByPeer, viaPeer bool
}

func newEntry(s hal.Session, slot int) *Entry {
	e := &Entry{Slot: slot, ID: s.ID(), state: s.Packet.State}
	e.set(AddressingOf(s), Route{})
	return e
}

// Addressing returns the session's.
func (e *Entry) Addressing() Addressing {
	a := e.form.addressing
	a.Path.Peer = e.peer
	a.SourcePort = e.sourcePort
	return a
}

// Route returns the session's, as it was last resolved.
func (e *Entry) Route() Route {
	r := e.form.route
	r.PeerMAC = e.peerMAC
	if e.form.keyedByPeer {
		r.Key.Peer = e.peer
	}
	if e.form.viaPeer {
		r.nextHop = e.peer
	}
	return r
}

// set changes what Addressing and Route return.
func (e *Entry) set(a Addressing, r Route) {
	e.peer = a.Path.Peer
	e.peerMAC = r.PeerMAC
	e.sourcePort = a.SourcePort

	f := form{addressing: a, route: r, keyedByPeer: r.Key.Peer == e.peer, viaPeer: r.nextHop == e.peer}
	f.addressing.Path.Peer = netip.Addr{}
	f.addressing.SourcePort = 0
	f.route.PeerMAC = [6]byte{}
	if f.keyedByPeer {
		f.route.Key.Peer = netip.Addr{}
	}
	if f.viaPeer {
		f.route.nextHop = netip.Addr{}
	}
	if e.form == nil || *e.form != f {
		e.form = new(f)
	}
}

// shareForm has an entry use the form of the last one with its anchor, if that is the same.
func (e *Entry) shareForm() {
	if last := e.anchor.lastForm; last != nil && *last == *e.form {
		e.form = last
	}
	e.anchor.lastForm = e.form
}
