package hal

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Limits on a Session.
const (
	MaxPadTo = 9216
	MaxMemo  = 160
	maxName  = 15 // of an interface, as on Linux
)

// UDP destination ports.
const (
	PortSingleHop = 3784 // RFC 5881
	PortMultihop  = 4784 // RFC 5883
	PortMicro     = 6784 // RFC 7130
)

// A Path is what a session watches. The backend finds Interface and Local if
// they are left out. Addresses carry no zone.
type Path struct {
	Peer      netip.Addr
	Local     netip.Addr
	Interface string // empty for multihop
	// Member is for micro-BFD: the member link of the LAG that Interface names. If the two are
	// the same, the LAG is on another box, and so is the address Local.
	Member   string
	VRF      string // empty for the default VRF, or for that of Interface
	Multihop bool
}

// Link returns the name of the link that the path's packets take: its member, or else its interface.
func (p Path) Link() string { return cmp.Or(p.Member, p.Interface) }

// Port returns the UDP port that the path's packets are sent to.
func (p Path) Port() uint16 {
	switch {
	case p.Member != "":
		return PortMicro
	case p.Multihop:
		return PortMultihop
	default:
		return PortSingleHop
	}
}

func (p Path) String() string {
	s := p.Peer.String()
	if p.Multihop {
		s += " multihop"
	}
	if p.Local.IsValid() {
		s += " from " + p.Local.String()
	}
	if p.Interface != "" {
		s += " on " + p.Interface
	}
	if p.Member != "" {
		s += " member " + p.Member
	}
	if p.VRF != "" {
		s += " in VRF " + p.VRF
	}
	return s
}

// A NextHop is a gateway on a connected network.
type NextHop struct {
	Via       netip.Addr
	Interface string // found if left out
}

// A Session is all that a backend needs to sustain one session alone.
//
// A backend latches a failure when DetectionTime passes without a valid packet,
// or when Packet says Up and the peer says Down or AdminDown. It then counts the
// epoch up, raises an event, and repeats Fallback in place of Packet until it is
// programmed with that epoch. So a session never says Up after a failure,
// whether the agent is absent or has a Program call in flight.
type Session struct {
	Path       Path
	SourcePort uint16
	// NextHop, unless zero, is where a multihop session sends, whatever the routes
	// say. A backend that cannot choose a next hop follows the routes.
	NextHop NextHop

	// Packet is repeated every Interval, less jitter; never if that is zero.
	Packet   wire.Packet
	Interval time.Duration

	// DetectionTime is zero while nothing is expected. When it is set or
	// shortened it counts from that moment. A packet whose own Detect Mult
	// times Desired Min TX is longer extends it to that.
	DetectionTime time.Duration

	// Fallback is sent when a failure latches, and then every FallbackInterval;
	// never if that is zero. If the peer signaled the failure, Fallback takes
	// diagnostic 3 and the peer's discriminator.
	Fallback         wire.Packet
	FallbackInterval time.Duration

	// Epoch is the greatest Event.Epoch that the agent has acted on.
	Epoch uint32

	// Expect is the packet that would tell the agent nothing new, or zero.
	// Program makes it the last packet heard. A valid packet is passed up if it
	// differs from the last one heard, or is a Poll.
	Expect wire.Packet

	// PeerDiscriminator, unless zero, is the only My Discriminator accepted.
	PeerDiscriminator wire.Discriminator
	MinTTL            uint8  // for multihop; other paths need 255
	PadTo             uint16 // UDP payload length, or zero for no padding
	Auth              wire.Auth
	DSCP              DSCP
	// HostStack has packets go through the IP stack of the backend's host in both
	// directions, and so through its firewall.
	HostStack bool

	// Memo is the agent's own. An Adopter keeps it for the next agent.
	Memo []byte
}

// ID returns the session's local discriminator.
func (s Session) ID() wire.Discriminator { return s.Packet.MyDiscriminator }

func (s Session) validate() error {
	switch {
	case s.ID() == 0:
		return errors.New("the session has no local discriminator")
	case !s.Path.Peer.IsValid():
		return errors.New("the session has no peer")
	case s.Path.Local.IsValid() && s.Path.Local.Is4() != s.Path.Peer.Is4():
		return fmt.Errorf("%v and %v are of different address families", s.Path.Local, s.Path.Peer)
	case max(len(s.Path.Interface), len(s.Path.Member), len(s.Path.VRF)) > maxName:
		return fmt.Errorf("%v has a name longer than %d bytes, which is no interface's altname", s.Path, maxName)
	case len(s.NextHop.Interface) > maxName:
		return fmt.Errorf("the next hop's interface %q is longer than %d bytes", s.NextHop.Interface, maxName)
	case s.Interval < 0 || s.FallbackInterval < 0 || s.DetectionTime < 0:
		return errors.New("the session has a negative interval")
	case s.PadTo > MaxPadTo:
		return fmt.Errorf("padding to %d bytes is past the limit of %d", s.PadTo, MaxPadTo)
	case s.DSCP.Value() > MaxDSCP:
		return fmt.Errorf("the DSCP %d is past the limit of %d", s.DSCP.Value(), MaxDSCP)
	case len(s.Memo) > MaxMemo:
		return fmt.Errorf("a memo of %d bytes is past the limit of %d", len(s.Memo), MaxMemo)
	}
	return s.Auth.Validate()
}

// An Intent is a session for an Autonomous HAL.
type Intent struct {
	// ID names the session in Remove and in events. It need not be on the wire.
	ID         wire.Discriminator
	Path       Path
	TX, RX     time.Duration
	Multiplier uint8
	Passive    bool
	Shutdown   bool

	// What follows is zero unless the operator asked for it.
	LocalDiscriminator, PeerDiscriminator wire.Discriminator
	MinTTL                                uint8
	PadTo                                 uint16
	Auth                                  wire.Auth
	DSCP                                  DSCP
	HostStack                             bool

	// MinTTLOptional says that only a client asked for MinTTL, as FRR does for every multihop
	// session. A backend that cannot enforce it runs the session, and says so in Location.Note.
	MinTTLOptional bool
}
