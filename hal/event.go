package hal

import (
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// EventKind says what an Event is about.
type EventKind uint8

// The kinds of event.
const (
	// Received passes up a valid Packet.
	Received EventKind = iota + 1
	// Expired says that the detection time passed, and Fallback was sent.
	Expired
	// PathChanged gives a session's new Location: found, moved, lost or back.
	PathChanged
	// Unmatched passes up a valid single-hop Packet without Your Discriminator
	// for which there is no session. Path says where it came from, which is
	// a subnet of its interface. These events are rate-limited.
	Unmatched
	// Abandoned says that the backend gave up waiting for an agent, and told
	// the peer AdminDown. It latches like a failure.
	Abandoned
	// Reset says that the backend has lost the session (RFC 5880 §6.8.15).
	Reset
	// Found gives a Survivor that turned up after the HAL was opened. It is
	// dropped unless the agent programs it. A session that has the same
	// discriminator has lost it, and is to be removed without a goodbye. Calls
	// for that session do not affect the survivor.
	Found
	// Reported gives the state of an Autonomous HAL's session, in Packet.State,
	// and its discriminator on the wire, in Packet.MyDiscriminator.
	Reported
)

// An Event is something that the agent has to know. After each one it programs
// the session again, though after an expiry it may take its time.
type Event struct {
	Kind EventKind
	ID   wire.Discriminator
	// Epoch counts the session's latched failures, from the Epoch that it was
	// first programmed with. Received, Expired and Abandoned carry it.
	Epoch    uint32
	Time     time.Time // when it happened
	Packet   wire.Packet
	Location *Location
	Path     *Path
	Survivor *Session
	// Paused, unless zero, is how long the backend's host stood still just before a
	// failure, if that was long enough to cause it.
	Paused   time.Duration
	Evidence Evidence // of a failure
	// Late, unless zero, is how late the backend's packets left just before a failure, if that
	// was enough to cause it, and no pause was the reason.
	Late time.Duration
}

// Evidence is what a backend saw just before a failure. It may leave any of it zero.
type Evidence struct {
	// Dropped is why a packet on the session's path was dropped within the detection time.
	Dropped   wire.Discard
	PeerKeyID uint8  // as in Counters
	Lost      uint16 // Loss.Lately
}

// EpochAfter reports whether epoch a is later than b. Epochs wrap around.
func EpochAfter(a, b uint32) bool { return int32(a-b) > 0 }

// A Location is where a session runs, or why it does not.
type Location struct {
	Backend  string
	Clock    string // the Name in that backend's Usage, if it is another
	Note     string // why there, if that is not the first choice
	Durable  bool   // the session outlives the agent
	Handover bool   // it outlives Adopter.Detach, though not a crash
	Stack    string // why its packets go through the host's IP stack; empty if they go around it

	Interface         string // empty for multihop
	VRF               string
	Local             netip.Addr
	LocalMAC, PeerMAC [6]byte // zero if unknown, or not Ethernet
	// NextHop is Session.NextHop with the interface that was found. For a single-hop session
	// it is the gateway of the route to a peer that is in no subnet of Interface.
	NextHop NextHop

	Fault  Fault
	Detail string // the fault in words
}

// A Fault is what keeps a session from sending.
type Fault uint8

// The faults. NoInterface, LinkDown and Refused end a session at once. The
// others may be gone in a moment, so the detection time judges them.
const (
	NoFault Fault = iota
	NoInterface
	LinkDown
	NoAddress
	NoRoute
	NoNeighbor
	TooBig    // the padded packet exceeds the link's MTU
	Duplicate // another session resolved to the same path
	Refused   // the backend cannot run the session
	Stale     // the backend is out of reach, so the session's state is unknown
	Stopped   // the backend was stopped, and has told the peer AdminDown
)
