package hal

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// MaxSamples is the most Samples that a backend keeps.
const MaxSamples = 512

// PortEcho is the UDP port of BFD Echo packets (RFC 5881 §4), which no session uses.
const PortEcho = 3785

// A Sample is a packet that no session accepted. It is the evidence for a peer
// that is set up otherwise than this end. Anyone may have sent it.
type Sample struct {
	Time time.Time
	// Path has its source as Peer, its destination as Local, and where it came in.
	Path   Path
	Port   uint16 // that it was sent to
	TTL    uint8
	Reason wire.Discard
	// ZeroChecksum is set if the Reason is an IPv6 UDP checksum of zero.
	ZeroChecksum bool

	Packet   wire.Packet // zero if it is too short
	AuthType wire.AuthType
	KeyID    uint8
}
