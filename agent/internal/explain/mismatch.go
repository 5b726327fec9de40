package explain

import (
	"cmp"
	"fmt"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A mismatch is one way in which a packet is addressed otherwise than a session expects.
type mismatch uint8

const (
	otherPort mismatch = 1 << iota
	otherVRF
	otherDestination
	otherInterface
	otherSource
)

func (s subject) mismatchOf(sample *hal.Sample) (m mismatch) {
	at := sample.Path
	if sample.Port != s.Path.Port() {
		m |= otherPort
	}
	if at.VRF != s.Path.VRF && s.Device.Name == "" {
		m |= otherVRF
	}
	if s.Path.Local.IsValid() && at.Local != s.Path.Local {
		m |= otherDestination
	}
	if s.Path.Interface != "" && at.Interface != s.Path.Interface && at.Interface != s.Path.Member {
		m |= otherInterface
	}
	if at.Peer != s.Path.Peer {
		m |= otherSource
	}
	return m
}

// evidence is what the dropped packets say about one session. Each part may be nil.
type evidence struct {
	own          *hal.Sample // came on its path, and was dropped for the reason in its counters
	misaddressed *hal.Sample // came from its peer's address, and matched no session
	stranger     *hal.Sample // came where its peer's would, from another address
}

func (s subject) gatherEvidence(c hal.Counters, samples []hal.Sample) (e evidence) {
	for i := range samples {
		sample := &samples[i]
		if !sample.Time.After(c.LastReceived) {
			continue
		}
		m := s.mismatchOf(sample)
		switch {
		case m == 0 && sample.Reason == c.LastDiscard:
			e.own = sample
		case m == 0 || !isUnmatched(sample):
		case m&otherSource == 0:
			if s.mayBeFromPeer(sample, m) && (e.misaddressed == nil || m < s.mismatchOf(e.misaddressed)) {
				e.misaddressed = sample
			}
		case !s.Path.Local.IsValid() || !s.Path.Multihop && s.Path.Interface == "":
			// Too little is known of where the peer's packets would come.
		case m == otherSource, m == otherSource|otherDestination && !s.Path.Multihop:
			if e.stranger == nil || s.likeness(sample) > s.likeness(e.stranger) {
				e.stranger = sample
			}
		}
	}
	return e
}

// isUnmatched reports whether a sample is sound BFD, for which there is just no session.
func isUnmatched(sample *hal.Sample) bool {
	noSession := sample.Reason == wire.NoSession || sample.Reason == wire.UnknownDiscriminator
	return sample.Port == hal.PortEcho || noSession && sample.Packet.MyDiscriminator != 0
}

// mayBeFromPeer is false for a link-local address on another link. That is another
// host, unless it knows our discriminator.
func (s subject) mayBeFromPeer(sample *hal.Sample, m mismatch) bool {
	elsewhere := m&otherInterface != 0 && s.Path.Peer.IsLinkLocalUnicast()
	return !elsewhere || sample.Packet.YourDiscriminator == s.LocalDiscr
}

// likeness ranks strangers by how likely they are the peer under another address.
func (s subject) likeness(sample *hal.Sample) int {
	switch {
	case sample.Packet.YourDiscriminator == s.LocalDiscr:
		return 3
	case sample.Path.Peer.Is4() != s.Path.Peer.Is4():
		return 0
	case sample.Path.Peer.IsLinkLocalUnicast() != s.Path.Peer.IsLinkLocalUnicast():
		return 2
	}
	return 1
}

// explainMisaddressed names the first thing that is wrong with a packet from the peer.
func (s subject) explainMisaddressed(sample *hal.Sample) string {
	at := sample.Path
	m := s.mismatchOf(sample)
	switch {
	case m&otherPort != 0:
		return fmt.Sprintf("The peer sends %s, to UDP port %d, and this session is %s, on port %d.",
			kindOfPort(sample.Port), sample.Port, kindOfPort(s.Path.Port()), s.Path.Port())
	case m&otherVRF != 0:
		return fmt.Sprintf("The peer's packets arrive on %s in VRF %s, and this session is in VRF %s.",
			at.Interface, cmp.Or(at.VRF, "default"), cmp.Or(s.Path.VRF, "default"))
	case m&otherInterface != 0:
		return fmt.Sprintf("The peer's packets arrive on %s, and this session is on %s.",
			at.Interface, s.Path.Link())
	}
	return fmt.Sprintf("The peer sends to %v, and this session's address is %v: set local here, or change the peer.",
		at.Local, s.Path.Local)
}

func kindOfPort(port uint16) string {
	switch port {
	case hal.PortMultihop:
		return "multihop BFD"
	case hal.PortMicro:
		return "micro-BFD"
	case hal.PortEcho:
		return "only Echo packets"
	}
	return "single-hop BFD"
}

// explainStranger returns a sentence to append to another, or nothing. It hedges, since
// the sender may be some other host.
func (s subject) explainStranger(sample *hal.Sample) string {
	if sample == nil {
		return ""
	}
	at := sample.Path
	source := at.Peer.String()
	if at.Peer.IsLinkLocalUnicast() {
		source = "the link-local address " + source
	}
	return fmt.Sprintf(" Packets that match no session arrive on %s from %s to %v: "+
		"if that is the peer, it has to send from %v, or this session has to name %v as its peer.",
		at.Interface, source, at.Local, s.Path.Peer, at.Peer)
}

// explainDiscard says why packets on the session's own path are dropped. The sample of
// one, which only some backends keep, adds what the peer sent.
func (s subject) explainDiscard(c hal.Counters, sample *hal.Sample) string {
	reason := c.LastDiscard
	var seen struct{ ttl, theirs, ours, key string }
	if c.HasPeerKeyID {
		seen.key = fmt.Sprintf(", which is %d", c.PeerKeyID)
	}
	if sample != nil {
		seen.ttl = fmt.Sprintf(" of %d", sample.TTL)
		seen.theirs = fmt.Sprintf(", %d,", sample.Packet.MyDiscriminator)
		seen.ours = fmt.Sprintf(", but %d", sample.Packet.YourDiscriminator)
		seen.key = fmt.Sprintf(", which is %d", sample.KeyID)
	}
	switch reason {
	case wire.BadTTL:
		if s.Path.Multihop {
			return fmt.Sprintf("wrong TTL%s, below the min-ttl of %d", seen.ttl, s.MinTTL)
		}
		return "wrong TTL" + seen.ttl + "; a single-hop session needs 255, so the peer may be beyond a router"
	case wire.WrongDiscriminator:
		return fmt.Sprintf("wrong discriminator; the peer's%s is not the configured remote-discriminator %d",
			seen.theirs, s.Config.RemoteDiscr)
	case wire.UnknownDiscriminator:
		return fmt.Sprintf("wrong discriminator; the peer does not address ours, which is %d%s",
			s.LocalDiscr, seen.ours)
	case wire.AuthMismatch:
		return s.explainAuthType(sample)
	case wire.AuthUnknownKey:
		return "wrong key; no key here has the ID that the peer signs with" + seen.key
	case wire.AuthFailed:
		return "wrong key; the peer's secret differs from ours"
	case wire.AuthReplay:
		return "their sequence numbers are outside the window; they are replayed, or the peer has restarted"
	case wire.BadChecksum:
		return s.explainChecksum(sample)
	case wire.BadVersion:
		return "they are not of BFD version 1"
	case wire.MultipointSet:
		return "the peer runs multipoint BFD (RFC 8562), which this end does not"
	case wire.ZeroMultiplier:
		return "the peer's multiplier is 0"
	case wire.ZeroMyDiscriminator:
		return "the peer's own discriminator is 0"
	case wire.ZeroYourDiscriminator:
		return "the peer says Init or Up without naming our discriminator"
	default:
		return "they are malformed (" + reason.String() + ")"
	}
}

func (s subject) explainAuthType(sample *hal.Sample) string {
	theirs := "the peer's differs"
	switch {
	case sample != nil:
		theirs = "the peer's is " + sample.AuthType.String()
	case s.AuthType == wire.NoAuth:
		theirs = "the peer uses some"
	}
	return fmt.Sprintf("wrong key type; authentication here is %v, and %s", s.AuthType, theirs)
}

func (s subject) explainChecksum(sample *hal.Sample) string {
	const zero = "zero, which IPv6 does not allow (RFC 8200 section 8.1)"
	switch {
	case sample != nil && sample.ZeroChecksum:
		return "their UDP checksum is " + zero
	case sample == nil && s.Path.Peer.Is6():
		return "their UDP checksum is wrong, or is " + zero
	}
	return "their checksum is wrong"
}
