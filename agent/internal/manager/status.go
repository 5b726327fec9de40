package manager

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// historyLen is how many transitions a session remembers.
const historyLen = 10

// A Verdict is what a session's state means for those who use its path.
type Verdict uint8

// Only Usable and Failed call for action. On the others a client keeps doing
// what it did (RFC 5882 §3.2 and §3.3).
const (
	// Undecided is a session that has not had time to come Up, or is stale.
	Undecided Verdict = iota
	Usable
	Failed
	// ShutDown is AdminDown at either end.
	ShutDown
)

// A Status is one session at one moment.
type Status struct {
	// ID is the session's name in the HAL. It is the local discriminator, unless
	// the session is Opaque.
	ID   wire.Discriminator
	Name string // of the static session, if there is one
	// Path has the interface, VRF and local address that were found.
	Path     hal.Path
	Location *hal.Location // never nil
	session.Machine
	// Opaque is set if the HAL runs the state machine. Then only Config, State
	// and LocalDiscr are known, and the last may be zero.
	Opaque  bool
	Verdict Verdict

	AuthType          wire.AuthType
	MinTTL            uint8
	PadTo, SourcePort uint16
	Clients           []Client

	Failures, Ups      uint64
	Since, LastFailure time.Time
	History            []Transition // oldest first
}

// A Client is one user of a session.
type Client struct {
	Name string
	// Protocol is an identity of openconfig-policy-types, such as BGP, or empty.
	Protocol string
}

// A Transition is a change of state.
type Transition struct {
	Time     time.Time
	Reason   string
	From, To wire.State
}

// Stale reports whether the session's backend is out of reach, which leaves
// State unknown.
func (s *Status) Stale() bool { return s.Location.Fault == hal.Stale }

// Shown returns the state to report: a stale session is never Up.
func (s *Status) Shown() wire.State {
	if s.Stale() {
		return wire.Down
	}
	return s.State
}

// ClientNames lists the clients, each name once.
func (s *Status) ClientNames() []string {
	names := make([]string, len(s.Clients))
	for i, c := range s.Clients {
		names[i] = c.Name
	}
	return slices.Compact(names)
}

// Compare orders sessions by path.
func Compare(a, b *Status) int {
	return cmp.Or(cmp.Compare(a.Path.VRF, b.Path.VRF), a.Path.Peer.Compare(b.Path.Peer), cmp.Compare(a.Path.Interface, b.Path.Interface),
		cmp.Compare(a.Path.Member, b.Path.Member), a.Path.Local.Compare(b.Path.Local), cmp.Compare(a.ID, b.ID))
}

func (s *Status) peerShutDown() bool {
	return s.State == wire.Down && s.Remote.MyDiscriminator != 0 && s.Remote.State == wire.AdminDown
}

func (s *Status) equal(o *Status) bool {
	return s.Name == o.Name && s.Path == o.Path && *s.Location == *o.Location && s.Machine == o.Machine && s.Verdict == o.Verdict &&
		s.AuthType == o.AuthType && s.MinTTL == o.MinTTL && s.PadTo == o.PadTo && slices.Equal(s.Clients, o.Clients)
}

// Explain says in a sentence why the session is not Up, from the evidence of its
// path, its counters and its peer's last packet. It is empty while it is Up.
func (s *Status) Explain(c hal.Counters) string {
	// A drop counts as evidence while it is recent, and nothing valid came since.
	recent := time.Since(c.LastDropped) < 10*time.Second && c.LastDropped.After(c.LastReceived)
	switch {
	case s.Stale():
		return "The state is unknown: " + s.Location.Detail + "."
	case s.State == wire.Up:
		return ""
	case s.State == wire.AdminDown && s.Config.Shutdown:
		return "The session is shut down here."
	case s.Location.Fault != hal.NoFault:
		return "Nothing can be sent: " + s.Location.Detail + "."
	case s.Opaque:
		return "The ASIC reports the session " + s.State.String() + ", and gives no reason."
	case recent:
		return "Packets from the peer are dropped: " + s.explainDiscard(c.LastDiscard) + "."
	case s.peerShutDown():
		return "The peer shut the session down. That is no failure, so routes and clients stay as they were."
	case s.Heard && s.Remote.State == wire.Down && s.Remote.YourDiscriminator != s.LocalDiscr, s.Heard && s.State == wire.Init:
		return "The peer does not hear us: its packets arrive and keep saying Down, so ours are lost or rejected on the way there."
	case s.Heard:
		return "The peer still says " + s.Remote.State.String() + ": it does not hear us say Down."
	case c.Received > 0:
		return fmt.Sprintf("Nothing has been received from the peer for %v: the path has failed, or the peer has stopped.", time.Since(c.LastReceived).Round(time.Second))
	case s.Config.Passive:
		return "Nothing has been received from the peer, and this end is passive, so it waits."
	}
	return fmt.Sprintf("Nothing has been received from the peer: check that it runs BFD toward %v, and that UDP port %d is open both ways.", s.Path.Local, s.Path.Port())
}

func (s *Status) explainDiscard(reason wire.Discard) string {
	switch reason {
	case wire.BadTTL:
		if s.Path.Multihop {
			return fmt.Sprintf("wrong TTL, below the min-ttl of %d", s.MinTTL)
		}
		return "wrong TTL; a single-hop session needs 255, so the peer may be beyond a router"
	case wire.WrongDiscriminator:
		return fmt.Sprintf("wrong discriminator; the peer's is not the configured remote-discriminator %d", s.Config.RemoteDiscr)
	case wire.UnknownDiscriminator:
		return fmt.Sprintf("wrong discriminator; the peer does not address ours, which is %d", s.LocalDiscr)
	case wire.AuthMismatch:
		return fmt.Sprintf("wrong key type; authentication here is %v, and the peer's differs", s.AuthType)
	case wire.AuthUnknownKey:
		return "wrong key; no key here has the ID that the peer signs with"
	case wire.AuthFailed:
		return "wrong key; the peer's secret differs from ours"
	case wire.AuthReplay:
		return "their sequence numbers are outside the window"
	default:
		return "they are malformed (" + reason.String() + ")"
	}
}
