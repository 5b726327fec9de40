package gnmi

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The model numbers states and diagnostics otherwise than the wire, so they go
// by name. It has no names for the reserved diagnostics.
var (
	stateNames      = [...]string{wire.AdminDown: "ADMIN_DOWN", wire.Down: "DOWN", wire.Init: "INIT", wire.Up: "UP"}
	diagnosticNames = [32]string{
		wire.NoDiagnostic:                "NO_DIAGNOSTIC",
		wire.DetectionTimeExpired:        "DETECTION_TIMEOUT",
		wire.EchoFailed:                  "ECHO_FAILED",
		wire.NeighborSignaledDown:        "NEIGHBOR_DOWN",
		wire.ForwardingPlaneReset:        "FORWARDING_RESET",
		wire.PathDown:                    "PATH_DOWN",
		wire.ConcatenatedPathDown:        "CONCATENATED_PATH_DOWN",
		wire.AdministrativelyDown:        "ADMIN_DOWN",
		wire.ReverseConcatenatedPathDown: "REVERSE_CONCATENATED_PATH_DOWN",
	}
)

func discriminator(d wire.Discriminator) string { return strconv.FormatUint(uint64(d), 10) }

func (s *schema) addAgentLeaves() {
	s.agent.add("state/version", operational, func(r *record) value { return text(r.version) })
	s.agent.add("state/dynamic-discriminator-min", applied, func(r *record) value {
		return uint32Value(r.config.Discriminators.Min)
	})
	s.agent.add("state/dynamic-discriminator-max", applied, func(r *record) value {
		return uint32Value(r.config.Discriminators.Max)
	})

	s.backends.add("state/name", polled, s.backends.key)
	s.backends.add("state/healthy", polled, func(r *record) value { return flag(r.usage.Problem == "") })
	s.backends.add("state/problem", polled, func(r *record) value { return text(r.usage.Problem) })
	s.backends.add("state/capacity", polled, func(r *record) value {
		return when(r.usage.Capacity > 0, uint32Value(r.usage.Capacity))
	})
	s.backends.add("state/load", polled, func(r *record) value {
		return when(r.usage.Load.Measured, uint32Value(int(math.Round(100*r.usage.Load.Share))))
	})
	s.backends.add("state/sessions", polled, func(r *record) value { return uint32Value(r.usage.Sessions) })

	s.drops.add("state/reason", polled, s.drops.key)
	s.drops.add("state/packets", counter, func(r *record) value { return uint64Value(r.count) })
}

// unlessOpaque is a leaf that is known only where the agent runs the state machine.
func unlessOpaque(get func(*record) value) func(*record) value {
	return func(r *record) value { return when(!r.status.Opaque, get(r)) }
}

// remote is a leaf from the peer's last packet.
func remote(get func(*wire.Packet) value) func(*record) value {
	return func(r *record) value { return when(r.status.Remote.MyDiscriminator != 0, get(&r.status.Remote)) }
}

func remoteFlag(f wire.Flags) func(*record) value {
	return remote(func(p *wire.Packet) value { return flag(p.Flags.Has(f)) })
}

// counted is a leaf from the HAL's counters.
func counted(get func(*record) value) func(*record) value {
	return func(r *record) value { return when(r.counted, get(r)) }
}

// addSessionLeaves adds what OpenConfig has for both peers and LAG members.
func addSessionLeaves(t *table) {
	add := func(name string, get func(*record) value) { t.add("state/"+name, operational, get) }
	add("local-address", func(r *record) value { return address(r.status.Path.Local) })
	add("remote-address", func(r *record) value { return address(r.status.Path.Peer) })
	add("session-state", func(r *record) value { return when(!r.status.Stale(), text(stateNames[r.status.State])) })
	add("remote-session-state", remote(func(p *wire.Packet) value { return text(stateNames[p.State]) }))
	add("last-failure-time", func(r *record) value { return instant(r.status.LastFailure) })
	add("failure-transitions", func(r *record) value { return uint64Value(r.status.Failures) })
	add("up-transitions", func(r *record) value { return uint64Value(r.status.Ups) })
	add("local-discriminator", func(r *record) value { return text(discriminator(r.status.LocalDiscr)) })
	add("remote-discriminator",
		unlessOpaque(func(r *record) value { return text(discriminator(r.status.RemoteDiscr())) }))
	add("local-diagnostic-code", unlessOpaque(func(r *record) value { return text(diagnosticNames[r.status.Diag]) }))
	add("remote-diagnostic-code", remote(func(p *wire.Packet) value { return text(diagnosticNames[p.Diagnostic%32]) }))
	add("remote-minimum-receive-interval", remote(func(p *wire.Packet) value { return microseconds(p.RequiredMinRx) }))
	add("demand-mode-requested", remoteFlag(wire.Demand))
	add("remote-authentication-enabled", remoteFlag(wire.Authenticated))
	add("remote-control-plane-independent", remoteFlag(wire.ControlPlaneIndependent))

	t.add("state/async/last-packet-transmitted", counter, func(r *record) value { return instant(r.counters.LastSent) })
	t.add("state/async/last-packet-received", counter, func(r *record) value {
		return instant(r.counters.LastReceived)
	})
	t.add("state/async/transmitted-packets", counter,
		counted(func(r *record) value { return uint64Value(r.counters.Sent) }))
	t.add("state/async/received-packets", counter,
		counted(func(r *record) value { return uint64Value(r.counters.Received) }))
	t.add("state/async/up-transitions", operational, func(r *record) value { return uint64Value(r.status.Ups) })
}

func (s *schema) addMemberLeaves() {
	s.members.add("state/member-interface", operational, s.members.key)
	addSessionLeaves(s.members)
}

func (s *schema) addPeerLeaves() {
	t := s.peers
	addSessionLeaves(t)
	t.add("state/echo/active", operational, func(*record) value { return flag(false) })
	t.add("state/subscribed-protocols", operational, func(r *record) value {
		var protocols []string
		for _, c := range r.status.Clients {
			if c.Protocol != "" && !slices.Contains(protocols, c.Protocol) {
				protocols = append(protocols, c.Protocol)
			}
		}
		return list(identityKind, protocols)
	})

	add := func(name string, get func(*record) value) { t.add("state/bfd-agent:"+name, operational, get) }
	add("name", func(r *record) value { return text(r.status.Name) })
	add("multihop", func(r *record) value { return flag(r.status.Path.Multihop) })
	add("vrf", func(r *record) value { return text(r.status.Path.VRF) })
	add("member-interface", func(r *record) value { return text(r.status.Path.Member) })
	add("role", func(r *record) value {
		if r.status.Config.Passive {
			return text("PASSIVE")
		}
		return text("ACTIVE")
	})
	add("auth-type", func(r *record) value {
		return when(r.status.AuthType != wire.NoAuth, text(enumeration(r.status.AuthType.String())))
	})
	add("auth-key-id", func(r *record) value {
		if r.status.KeyIDs == "" {
			return value{}
		}
		return uint32Value(r.status.KeyIDs[0])
	})
	add("clients", func(r *record) value { return list(listKind, r.status.ClientNames()) })
	add("profiles", func(r *record) value { return list(listKind, r.status.Profiles) })
	add("unknown-profiles", func(r *record) value { return list(listKind, r.status.UnknownProfiles) })
	add("control-plane-independent", unlessOpaque(func(r *record) value { return flag(r.status.AdvertisedC) }))
	add("hal", func(r *record) value { return text(r.status.Location.Backend) })
	add("hal-reason", func(r *record) value { return text(r.status.Location.Note) })
	add("dscp", func(r *record) value { return uint32Value(r.status.DSCP.Value()) })
	add("host-stack-reason", func(r *record) value { return text(r.status.Location.Stack) })
	add("fault", func(r *record) value { return text(r.status.Location.Detail) })
	add("stale", func(r *record) value { return flag(r.status.Stale()) })
	add("last-change", func(r *record) value { return instant(r.status.Since) })
	add("desired-minimum-tx-interval", func(r *record) value { return microseconds(r.status.Config.TX) })
	add("required-minimum-receive", func(r *record) value { return microseconds(r.status.Config.RX) })
	add("detection-multiplier", func(r *record) value { return uint32Value(r.status.Config.Multiplier) })
	add("remote-minimum-tx-interval", remote(func(p *wire.Packet) value { return microseconds(p.DesiredMinTx) }))
	add("remote-detection-multiplier", remote(func(p *wire.Packet) value { return uint32Value(p.DetectMult) }))
	add("negotiated-tx-interval", unlessOpaque(func(r *record) value { return microseconds(r.status.TxInterval()) }))
	add("negotiated-rx-interval", unlessOpaque(func(r *record) value { return microseconds(r.status.RxInterval()) }))
	add("detection-time", unlessOpaque(func(r *record) value { return longMicroseconds(r.status.DetectionTime()) }))

	t.add("state/bfd-agent:dropped-packets", counter,
		counted(func(r *record) value { return uint64Value(r.counters.Dropped) }))
	t.add("state/bfd-agent:last-drop-reason", counter, func(r *record) value {
		return when(r.counters.Dropped > 0, text(r.counters.LastDiscard.String()))
	})
	t.add("state/bfd-agent:longest-silence", counter,
		counted(func(r *record) value { return longMicroseconds(r.counters.LongestSilence) }))
	t.add("state/bfd-agent:lost-packets", counter, func(r *record) value {
		return when(r.counters.Loss.Counted, uint64Value(r.counters.Loss.Packets))
	})
	t.add("state/bfd-agent:remote-key-id", counter, func(r *record) value {
		return when(r.counters.HasPeerKeyID && r.status.AuthType != wire.NoAuth, uint32Value(r.counters.PeerKeyID))
	})
}

func longMicroseconds(d time.Duration) value { return uint64Value(uint64(d.Microseconds())) }
