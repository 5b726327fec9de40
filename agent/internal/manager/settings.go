package manager

import (
	"cmp"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// mergedSettings are what the claims of one session ask for together.
type mergedSettings struct {
	config.Settings
	// path is for the HAL. It is the group's, with the local address that the interface's
	// settings give. The group's own is claimedLocal. It may be a claim's, so it never changes.
	path          *hal.Path
	claimedLocal  netip.Addr
	local, remote wire.Discriminator // zero unless they are configured
	// survivorAuth is the type with which a survivor signs until it meets its claims.
	// Only the backend has the keys.
	survivorAuth wire.AuthType
	// minTTLConfigured says that the operator asks for a minimum TTL, and not only a client.
	minTTLConfigured bool
	// allShutDown says that every claim asks for a shutdown, itself or through its profile.
	allShutDown bool
	// leadingProfile gives the settings that cannot be merged.
	leadingProfile string
}

// claimedPath returns the group's path.
func (s *mergedSettings) claimedPath() hal.Path {
	path := *s.path
	path.Local = s.claimedLocal
	return path
}

// sharedPath returns the group's path, without a copy if a claim has the same.
func (g group) sharedPath() *hal.Path {
	for _, c := range g.claims {
		if c.Entry.Path == g.path {
			return &c.Entry.Path
		}
	}
	return new(g.path)
}

// mergeSettings merges a group's claims. The fastest timers asked for win, and the
// largest padding (RFC 9764 §4.2). A claim asks for what its profile has too. What nobody
// asks for comes from the interface that the session is on, or from the defaults.
func mergeSettings(g group, foundOn string, c *config.Config) mergedSettings {
	s := mergedSettings{claimedLocal: g.path.Local, path: g.sharedPath()}
	iface := cmp.Or(g.path.Interface, foundOn)
	inherited := c.Inherited(iface)
	entry := c.Entry(config.Interface, iface)
	if entry != nil && entry.Path.Local.BitLen() == g.path.Peer.BitLen() {
		s.path = new(g.path)
		s.path.Local = cmp.Or(g.path.Local, entry.Path.Local)
	}

	s.minTTLConfigured = inherited.MinTTL > 1
	s.allShutDown = true
	for _, claim := range g.claims {
		asked := claim.Entry.Or(c.Profile(claim.Entry.Profile))
		if claim.Origin == Static {
			asked = asked.Or(inherited)
			s.Auth = asked.Auth
			s.Shutdown = asked.Shutdown
			s.DSCP = asked.DSCP
			s.HostStack = asked.HostStack
			s.local = claim.Entry.LocalDiscriminator
			s.remote = claim.Entry.RemoteDiscriminator
		}
		s.TX = least(s.TX, asked.TX)
		s.RX = least(s.RX, asked.RX)
		s.Multiplier = least(s.Multiplier, asked.Multiplier)
		s.Role = least(s.Role, asked.Role)
		s.PadTo = max(s.PadTo, asked.PadTo)
		s.MinTTL = max(s.MinTTL, asked.MinTTL)
		s.Independent = max(s.Independent, asked.Independent)
		isClient := claim.Origin == Dynamic || claim.Origin == byHandover
		inProfile := c.Profile(claim.Entry.Profile).MinTTL > 1
		s.minTTLConfigured = s.minTTLConfigured || inProfile || asked.MinTTL > 1 && !isClient
		s.allShutDown = s.allShutDown && asked.Shutdown == config.On
	}
	if s.allShutDown {
		s.Shutdown = config.On
	}
	s.leadingProfile = leadingProfile(g.claims, c)
	profile := c.Profile(s.leadingProfile)
	if profile.Shutdown == config.On {
		profile.Shutdown = 0 // which takes all claims
	}
	s.Settings = s.Or(profile).Or(inherited)
	if !g.path.Multihop {
		s.MinTTL = 0
	}
	return s
}

// least returns the smaller of two values, of which zero means unset.
func least[V cmp.Ordered](a, b V) V {
	return min(cmp.Or(a, b), cmp.Or(b, a))
}

func (s mergedSettings) equal(other mergedSettings) bool {
	sameAuth := s.Auth == other.Auth || s.Auth.Wire().Equal(other.Auth.Wire())
	other.Auth = s.Auth
	samePath := *s.path == *other.path
	other.path = s.path
	return sameAuth && samePath && s == other
}

func (s mergedSettings) machineConfig() session.Config {
	return session.Config{
		Timers:      session.Timers{TX: s.TX, RX: s.RX},
		Multiplier:  s.Multiplier,
		Passive:     s.Role == config.Passive,
		Shutdown:    s.Shutdown == config.On,
		RemoteDiscr: s.remote,
	}
}

// configure gives a session its group's claims and settings, and enters them into its
// next status.
func (m *Manager) configure(e *entry, g group, next *Status) {
	found := next.Location
	e.claims = g.claims
	e.settings = mergeSettings(g, found.Interface, m.config)
	e.settings.obeyOperator(g.claims, found, m.config)
	wanted := e.settings.machineConfig()
	wanted.Independent = e.settings.Independent == config.On && next.mayBeIndependent()
	next.configure(wanted)
	next.Path = fillIn(*e.settings.path, hal.Path{Interface: found.Interface, VRF: found.VRF, Local: found.Local})
	next.AuthType = e.settings.Auth.Wire().Type
	next.MinTTL = e.settings.MinTTL
	next.PadTo = e.settings.PadTo
	next.DSCP = e.settings.DSCP.DSCP
	next.Name = staticName(g.claims)
	next.ShutDownByClients = e.settings.allShutDown
	demand := m.demandOf(g.claims)
	m.logUnknownProfiles(next, demand)
	next.Demand = demand
}

// mayBeIndependent reports whether the C bit would be true of a session: whether it runs where
// it outlives the agent. A survivor whose backend has yet to report stays as it was.
func (s *Status) mayBeIndependent() bool {
	if s.Location.Backend == "" {
		return s.Config.Independent
	}
	return s.Location.Durable
}

func staticName(claims []*claim) string {
	for _, c := range claims {
		if c.Origin == Static {
			return c.Entry.Name
		}
	}
	return ""
}
