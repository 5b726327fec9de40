// Package explain puts into words why a session is not Up, and why its state changed. It has
// no state.
package explain

import (
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A subject is the session that is explained.
type subject struct{ *status.Status }

// Session says why a session is not Up, from the evidence of its path, its counters,
// its peer's last packet, and samples of what the backends dropped. It is empty while
// the session is Up on its own timers.
func Session(of *status.Status, c hal.Counters, samples ...hal.Sample) string {
	s := subject{of}
	switch {
	case s.Device.Carrier == status.CarrierLost:
		return "Interface " + s.Device.Name + ", which stands for " + s.Path.Link() + ", has no carrier."
	case s.Location.Fault == hal.Stopped:
		return "The session is shut down: " + s.Location.Detail + "."
	case s.Stale():
		return "The state is unknown: " + s.Location.Detail + "."
	case s.Restrained():
		return "It is on slow timers, until the clock of " + s.Location.Backend + " has room for more packets."
	case s.State == wire.Up:
		return ""
	case s.State == wire.AdminDown && s.Config.Shutdown:
		return "The session is shut down here."
	}
	e := s.gatherEvidence(c, samples)
	// A drop counts as evidence while it is recent, and nothing valid came since.
	dropping := time.Since(c.LastDropped) < 10*time.Second && c.LastDropped.After(c.LastReceived)
	switch {
	case s.Location.Fault != hal.NoFault && e.misaddressed != nil:
		return "Nothing can be sent: " + s.Location.Detail + ". " + s.explainMisaddressed(e.misaddressed)
	case s.Location.Fault != hal.NoFault:
		return "Nothing can be sent: " + s.Location.Detail + "." + s.explainStranger(e.stranger)
	case s.Opaque:
		return "The ASIC reports the session " + s.State.String() + ", and gives no reason."
	case c.Unsent != "" && s.MaySend():
		return "This host does not send our packets: " + c.Unsent + "."
	case dropping:
		return "Packets from the peer are dropped: " + s.explainDiscard(c, e.own) + "."
	case !s.Heard && e.misaddressed != nil:
		return s.explainMisaddressed(e.misaddressed)
	case s.PeerShutDown():
		return "The peer shut the session down. That is no failure: clients stay as they were, " +
			"and routes and rules follow their on-admin-down." + s.explainStranger(e.stranger)
	case s.Heard:
		return s.explainUnheard()
	}
	return s.explainSilence(c) + s.router() + s.explainStranger(e.stranger) + s.suspects() + s.reversePath()
}

// router is for a single-hop session whose peer is in no subnet of this host's.
func (s subject) router() string {
	via := s.Location.NextHop.Via
	if s.Path.Multihop || !via.IsValid() {
		return ""
	}
	return fmt.Sprintf(" The route to the peer is via %v: a peer beyond that router needs multihop.", via)
}

// reversePath is for a session that receives through the stack, and whose own routes
// may be the only ones to its peer.
func (s subject) reversePath() string {
	if !s.NextHop.Via.IsValid() || !s.Path.Peer.Is4() || s.Location.Durable {
		return ""
	}
	return " While no route leads to the peer, rp_filter drops its packets unless that is 0."
}

// explainUnheard is for a session that hears its peer.
func (s subject) explainUnheard() string {
	switch {
	case s.Remote.RequiredMinRx == 0 && s.Remote.RequiredMinEchoRx != 0:
		return "The peer asks for Echo packets only (its Required Min RX is 0), and this end sends none."
	case s.Remote.RequiredMinRx == 0:
		return "The peer asks for no packets (its Required Min RX is 0), so it does not hear us."
	case s.State == wire.Init, s.Remote.State == wire.Down && s.Remote.YourDiscriminator != s.LocalDiscr:
		return "The peer does not hear us: its packets arrive and keep saying Down, " +
			"so ours are lost or rejected on the way there." + s.suspects() + s.rejections()
	}
	return "The peer still says " + s.Remote.State.String() + ": it does not hear us say Down." + s.suspects()
}

// explainSilence is for a session that does not.
func (s subject) explainSilence(c hal.Counters) string {
	silence := time.Since(c.LastReceived).Round(time.Second)
	switch {
	case c.Received > 0 && s.Remote.Flags.Has(wire.Demand):
		return fmt.Sprintf("Nothing has been received from the peer for %v, since it asked for Demand mode: "+
			"the path has failed, or the peer has stopped sending, though this end needs it to go on.", silence)
	case c.Received > 0:
		return fmt.Sprintf("Nothing has been received from the peer for %v: "+
			"the path has failed, or the peer has stopped.", silence)
	case s.Config.Passive:
		return "Nothing has been received from the peer, and this end is passive, so it waits. " +
			"If the peer is passive too, neither will ever speak."
	}
	return fmt.Sprintf("Nothing has been received from the peer: check that it runs BFD toward %v, "+
		"and that UDP port %d is open both ways.", s.Path.Local, s.Path.Port())
}

// suspects names what may lose this session's packets on the way, and no other's.
func (s subject) suspects() (text string) {
	if s.PadTo != 0 {
		text += fmt.Sprintf(" Our packets are padded to %d bytes, which a smaller MTU on the path would drop.", s.PadTo)
	}
	if s.Location.Stack != "" {
		text += " The session goes through this host's stack, because " + s.Location.Stack +
			": check the firewall, and any IPsec SA."
	}
	return text
}

// rejections names the settings by which a peer that we hear may yet drop our packets.
func (s subject) rejections() (text string) {
	if s.AuthType != wire.NoAuth {
		text += " It may not accept the key that we sign with."
	}
	if s.Path.Multihop {
		text += " Its minimum TTL may be too high for the path."
	}
	return text
}
