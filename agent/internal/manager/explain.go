package manager

import (
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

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
		return "The peer shut the session down. That is no failure: clients stay as they were, " +
			"and routes and rules follow their on-admin-down."
	case s.Heard && s.Remote.State == wire.Down && s.Remote.YourDiscriminator != s.LocalDiscr,
		s.Heard && s.State == wire.Init:
		return "The peer does not hear us: its packets arrive and keep saying Down, " +
			"so ours are lost or rejected on the way there."
	case s.Heard:
		return "The peer still says " + s.Remote.State.String() + ": it does not hear us say Down."
	case c.Received > 0:
		return fmt.Sprintf("Nothing has been received from the peer for %v: "+
			"the path has failed, or the peer has stopped.", time.Since(c.LastReceived).Round(time.Second))
	case s.Config.Passive:
		return "Nothing has been received from the peer, and this end is passive, so it waits."
	}
	return fmt.Sprintf("Nothing has been received from the peer: check that it runs BFD toward %v, "+
		"and that UDP port %d is open both ways.", s.Path.Local, s.Path.Port())
}

func (s *Status) explainDiscard(reason wire.Discard) string {
	switch reason {
	case wire.BadTTL:
		if s.Path.Multihop {
			return fmt.Sprintf("wrong TTL, below the min-ttl of %d", s.MinTTL)
		}
		return "wrong TTL; a single-hop session needs 255, so the peer may be beyond a router"
	case wire.WrongDiscriminator:
		return fmt.Sprintf("wrong discriminator; the peer's is not the configured remote-discriminator %d",
			s.Config.RemoteDiscr)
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

// describe gives the reason for a change of state that a packet causes.
func describe(p wire.Packet) string {
	switch {
	case p.State == wire.AdminDown:
		return "the peer shut the session down"
	case p.State == wire.Down && p.Diagnostic != wire.NoDiagnostic:
		return "the peer says Down (" + p.Diagnostic.String() + ")"
	case p.State == wire.Down:
		return "the peer says Down"
	}
	return "the peer hears us"
}
