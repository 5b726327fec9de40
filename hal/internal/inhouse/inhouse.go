// Package inhouse declares all that our own backends on a host offer beyond package hal.
// Porters need none of it.
package inhouse

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A Mover is a backend that sessions can enter and leave unnoticed by their peers.
type Mover interface {
	// Offer is Program, with two differences. After an error the session stays until it is
	// removed, so that its next place can start first. And unless from is nil, a session that
	// is new here takes its sequence numbers from that, or its peer would drop its packets
	// as replays. From is called after all that may take long, since the old place goes on
	// sending meanwhile.
	//
	// The old place may send once more even so. The peer then drops the first packet from
	// the new place, having just had one with the same number.
	Offer(s hal.Session, from func() wire.Sequence) error

	// Sequence returns a session's numbers, or zero for an unknown session.
	Sequence(wire.Discriminator) wire.Sequence

	// Resuming reports whether a survivor has yet to tell its peer that the wait for a new
	// agent is over. No other backend would know to do that. It lasts seconds.
	Resuming(wire.Discriminator) bool
}

// A Net is the backend that holds the BFD ports, as the safety net of an Offload.
//
// Another program may get in before the Offload, and pass its packets on. They then reach
// the ports, and are handed back. So such a neighbour costs speed, and never a session.
type Net interface {
	// Connect names the backend that is handed what is caught.
	Connect(Offload)
	// Cover follows a session from one route to another. A route without a valid
	// key stands for none. One goroutine at a time calls it.
	Cover(id wire.Discriminator, from, to paths.Route) error
}

// An Offload is a backend that receives before the host's stack does.
type Offload interface {
	// UseNet has net cover the backend's sessions, present and future. The backend
	// has to be closed before the net.
	UseNet(net Net)
	// Receive validates and counts a packet as if it had come the usual way, and
	// reports whether it was a session's. One goroutine at a time calls it, and
	// it keeps nothing of p.
	Receive(p *Caught) bool
}

// Caught is a UDP datagram with good checksums that a Net has caught.
type Caught struct {
	Key       paths.Key
	Link, VRF int // where it arrived
	TTL       uint8
	Payload   []byte
	// At is when it reached the host, which orders it among the session's packets. AliveAt is
	// from when it proves the peer alive, which is later if the stack held it up.
	At, AliveAt pace.Instant
}
