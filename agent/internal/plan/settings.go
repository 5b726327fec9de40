package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Settings are what the claims of one session ask for together.
type Settings struct {
	config.Settings
	// path is for the HAL. It is the group's, which is claimed, with what the interface's
	// settings add. Either may be a claim's, so they never change.
	path, claimed *hal.Path
	// AskedHost says that they may be different once the host has changed.
	AskedHost bool
	// LocalDiscriminator and remote are zero unless they are configured.
	LocalDiscriminator, remote wire.Discriminator
	// heldAuth is the type with which a survivor signs until it meets its claims.
	// Only the backend has the keys.
	heldAuth wire.AuthType
	// minTTLConfigured says that the operator asks for a minimum TTL, and not only a client.
	minTTLConfigured bool
	// allShutDown says that every claim asks for a shutdown, itself or through its profile, or that
	// a peer of FRR's does.
	allShutDown bool
	// LeadingProfile gives the settings that cannot be merged.
	LeadingProfile string
	name           string // of the static session, if there is one
}

// ClaimedPath returns the group's path.
func (s *Settings) ClaimedPath() hal.Path { return *s.claimed }

// sharedPath returns the group's path, without a copy if a claim has the same.
func (g *Group) sharedPath() *hal.Path {
	for _, c := range g.Requests {
		if c.Entry.Path == g.Path {
			return &c.Entry.Path
		}
	}
	return new(g.Path)
}

// Merge merges a group's claims. The fastest timers asked for win, and the
// largest padding (RFC 9764 §4.2). A claim asks for what its profile has too. What nobody
// asks for comes from the interface that the session is on, or from the defaults.
func Merge(g *Group, found *hal.Location, c *config.Config, host Host) Settings {
	s := Settings{claimed: g.sharedPath()}
	s.path = s.claimed
	iface := cmp.Or(g.Path.Interface, found.Interface)
	inherited := c.Inherited(iface)
	entry := c.OfInterface(iface)
	if entry != nil && !g.Path.Local.IsValid() && entry.Path.Local.BitLen() == g.Path.Peer.BitLen() {
		s.inheritLocal(entry.Path.Local, iface, g.Restless, host)
	}
	s.findLAGSource(found.Local, host)

	s.minTTLConfigured = inherited.MinTTL > 1
	s.allShutDown = true
	frr := frrClaimsOf(g.Requests, c)
	for _, request := range g.Requests {
		asked := frr.askedBy(request, c)
		if request.Origin == Static {
			asked = asked.Or(inherited)
			s.Auth = asked.Auth
			s.Shutdown = asked.Shutdown
			s.DSCP = asked.DSCP
			s.HostStack = asked.HostStack
			s.LocalDiscriminator = request.Entry.LocalDiscriminator
			s.remote = request.Entry.RemoteDiscriminator
		}
		s.TX = least(s.TX, asked.TX)
		s.RX = least(s.RX, asked.RX)
		s.Multiplier = least(s.Multiplier, asked.Multiplier)
		s.Role = least(s.Role, asked.Role)
		s.PadTo = max(s.PadTo, asked.PadTo)
		s.MinTTL = max(s.MinTTL, asked.MinTTL)
		s.Independent = max(s.Independent, asked.Independent)
		isClient := request.Origin == Dynamic || request.Origin == ByHandover
		inProfile := c.Profile(request.Entry.Profile).MinTTL > 1
		s.minTTLConfigured = s.minTTLConfigured || inProfile || asked.MinTTL > 1 && !isClient
		s.allShutDown = s.allShutDown && asked.Shutdown == config.On
	}
	s.MinTTL = cmp.Or(s.MinTTL, frr.minTTL)
	at := s.pathAt(found)
	if c.DeviceOf(at.Interface) != at.Interface {
		at.VRF, _ = host.VRF(at.Interface)
	}
	s.Auth = frr.auth(s.Auth, at, c)
	s.allShutDown = s.allShutDown || frr.shutDown
	if s.allShutDown {
		s.Shutdown = config.On
	}
	if frr.present {
		inherited = c.InheritedByFRR(iface)
	}
	s.LeadingProfile = leadingProfile(g.Requests, c)
	profile := c.Profile(s.LeadingProfile)
	if profile.Shutdown == config.On {
		profile.Shutdown = 0 // which takes all claims
	}
	s.Settings = s.Or(profile).Or(inherited)
	if !g.Path.Multihop {
		s.MinTTL = 0
	}
	s.name = staticName(g.Requests)
	s.obeyOperator(at, c)
	return s
}

// inheritLocal gives the path the source that is set for its interface. If that interface was found,
// the HAL might find another with this source, which would take the source away again. So the path
// names the interface for as long as the host has the peer's subnet there. A path that routes lead
// to goes on following them, unless it comes to no rest that way.
func (s *Settings) inheritLocal(local netip.Addr, iface string, restless bool, host Host) {
	path := *s.claimed
	if path.Interface == "" {
		s.AskedHost = true
		facing := host.Facing(path)
		switch {
		case slices.Contains(facing, iface), restless, len(facing) == 0 && !host.Owns(local):
			path.Interface = iface
		case len(facing) > 0:
			return
		}
	}
	path.Local = local
	s.path = &path
}

// obeyOperator applies what the operator has said about the path that a session was found on.
// A shutdown overrides every client. To enable undoes only what the session inherits.
func (s *Settings) obeyOperator(path hal.Path, c *config.Config) {
	position := c.ShutdownOf(path)
	switch {
	case position == config.On:
		s.Shutdown = config.On
	case position == config.Off && s.name == "" && !s.allShutDown:
		s.Shutdown = config.Off
	}
}

// OfSurvivor returns the settings of a survivor that has yet to meet its claims. Fixed says that
// its discriminator was configured.
func OfSurvivor(survivor hal.Session, fixed bool) Settings {
	s := Settings{path: new(survivor.Path), heldAuth: survivor.Auth.Type}
	s.claimed = s.path
	if survivor.HostStack {
		s.HostStack = config.On
	}
	if fixed {
		s.LocalDiscriminator = survivor.ID()
	}
	return s
}

// pathAt returns the path, with what it leaves open as it was found.
func (s *Settings) pathAt(found *hal.Location) hal.Path {
	return FillIn(*s.path, hal.Path{Interface: found.Interface, VRF: found.VRF, Local: found.Local})
}

// least returns the smaller of two values, of which zero means unset.
func least[V cmp.Ordered](a, b V) V {
	return min(cmp.Or(a, b), cmp.Or(b, a))
}

// Equal compares settings by their values.
func (s Settings) Equal(other Settings) bool {
	sameAuth := s.Auth == other.Auth || s.Auth.Wire().Equal(other.Auth.Wire())
	other.Auth = s.Auth
	samePath := *s.path == *other.path && *s.claimed == *other.claimed
	other.path = s.path
	other.claimed = s.claimed
	return sameAuth && samePath && s == other
}
