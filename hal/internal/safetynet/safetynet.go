// Package safetynet joins the software backend, which holds the BFD ports, to a
// backend that receives before the host's stack does.
//
// Another program may get in before that backend and pass its packets on. They
// then reach the ports, and are handed back to it. So such a neighbour costs
// speed, and never a session.
package safetynet

import (
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A Packet is a UDP datagram with good checksums that reached the host's stack.
type Packet struct {
	Key       paths.Key
	Link, VRF int // where it arrived
	TTL       uint8
	Payload   []byte
	At        pace.Instant
}

// A Net catches the packets of offloaded sessions.
type Net interface {
	// Connect names the backend that is handed what is caught.
	Connect(Offload)
	// Cover follows a session from one route to another. A route without a valid
	// key stands for none. One goroutine at a time calls it.
	Cover(id wire.Discriminator, from, to paths.Route) error
}

// An Offload is a backend whose packets a Net catches.
type Offload interface {
	// UseNet has net cover the backend's sessions, present and future. The backend
	// has to be closed before the net.
	UseNet(net Net)
	// Receive validates and counts a packet as if it had come the usual way, and
	// reports whether it was a session's. One goroutine at a time calls it, and
	// it keeps nothing of p.
	Receive(p *Packet) bool
}
