package plan

import (
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is what a session's settings mean for its status and for the HAL.

// MachineConfig returns what the state machine starts with.
func (s *Settings) MachineConfig() session.Config {
	return session.Config{
		Timers:      session.Timers{TX: s.TX, RX: s.RX},
		Multiplier:  s.Multiplier,
		Passive:     s.Role == config.Passive,
		Shutdown:    s.Shutdown == config.On,
		RemoteDiscr: s.remote,
	}
}

// Apply enters the settings into a session's next status, which has its Demand.
func (s *Settings) Apply(next *status.Status) {
	wanted := s.MachineConfig()
	wanted.Independent = s.Independent == config.On && mayBeIndependent(next)
	next.CardStopped = next.Location.Fault == hal.Stopped && !wanted.Shutdown
	wanted.Shutdown = wanted.Shutdown || next.CardStopped
	next.SetConfig(wanted)
	next.Path = s.pathAt(next.Location)
	if next.Device.Name != "" && next.Path.Member == "" {
		next.Path.VRF = next.Device.VRF
	}
	next.AuthType = s.Auth.Wire().Type
	next.KeyIDs = s.Auth.KeyIDs()
	next.MinTTL = s.MinTTL
	next.PadTo = s.PadTo
	next.DSCP = s.DSCP.DSCP
	next.Name = s.name
	next.ShutDownByClients = s.allShutDown
}

// mayBeIndependent reports whether the C bit would be true of a session: whether it runs where
// it outlives the agent. A survivor whose backend has yet to report stays as it was.
func mayBeIndependent(s *status.Status) bool {
	if s.Location.Backend == "" {
		return s.Config.Independent
	}
	return s.Location.Durable
}

// Placed is false while the session's interface is unknown, and so are its settings.
// Until then a packet might leave without the authentication that they call for.
func (s *Settings) Placed(now *status.Status) bool {
	return s.path.Multihop || s.path.Interface != "" || now.Location.Interface != ""
}

// auth returns a survivor's type without keys, which has its backend keep those that it
// holds; see hal.Adopter.
func (s *Settings) auth() wire.Auth {
	if s.heldAuth != wire.NoAuth {
		return wire.Auth{Type: s.heldAuth}
	}
	return s.Auth.Wire()
}

// Program returns what a HAL that keeps time needs of a session, but for its epoch and memo.
func (s *Settings) Program(now *status.Status) hal.Session {
	program := now.Plan()
	program.Path = *s.path
	program.NextHop = now.NextHop
	program.SourcePort = now.SourcePort
	program.MinTTL = now.MinTTL
	program.PadTo = now.PadTo
	program.DSCP = now.DSCP
	program.HostStack = s.HostStack == config.On
	program.Auth = s.auth()
	if !s.Placed(now) {
		program.Interval = 0
		program.FallbackInterval = 0
	}
	if now.Record.InDoubt() {
		program.Expect = wire.Packet{} // so that the next packet comes up, as proof of life
	}
	return program
}

// Intent returns what an autonomous HAL needs of a session.
func (s *Settings) Intent(now *status.Status) hal.Intent {
	return hal.Intent{
		ID:                 now.ID,
		Path:               *s.path,
		TX:                 now.Config.TX,
		RX:                 now.Config.RX,
		Multiplier:         now.Config.Multiplier,
		Passive:            now.Config.Passive,
		Shutdown:           now.Config.Shutdown,
		LocalDiscriminator: s.LocalDiscriminator,
		PeerDiscriminator:  now.Config.RemoteDiscr,
		MinTTL:             now.MinTTL,
		MinTTLOptional:     !s.minTTLConfigured,
		PadTo:              now.PadTo,
		DSCP:               now.DSCP,
		HostStack:          s.HostStack == config.On,
		Auth:               s.Auth.Wire(),
	}
}
