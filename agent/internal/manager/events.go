package manager

import (
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// handle runs a session's state machine on one event of the HAL.
func (m *Manager) handle(event hal.Event) {
	switch event.Kind {
	case hal.Unmatched:
		m.solicited(event)
		return
	case hal.Found:
		m.adoptLate(*event.Survivor)
		return
	default:
	}
	e := m.entries[event.ID]
	if e == nil || e.refused {
		return
	}
	fresh := int32(event.Epoch-e.epoch) > 0
	if latches := event.Kind == hal.Received || event.Kind == hal.Expired || event.Kind == hal.Abandoned; latches && fresh {
		e.epoch = event.Epoch
	}
	if e.leaving {
		return
	}

	old, next, c := e.status, *e.status, cause{at: event.Time}
	switch event.Kind {
	case hal.Received:
		// A packet that waited longer than it vouches for must not start a session.
		p := event.Packet
		if lifetime := time.Duration(p.DetectMult) * max(p.DesiredMinTx, old.Config.RX); e.placed() && (old.State == wire.Up || time.Since(event.Time) < lifetime) {
			c.final, c.reason = next.Receive(p), describe(p)
		}
	case hal.Expired:
		if fresh {
			c.reason, c.said = fmt.Sprintf("nothing received for the detection time of %v", old.DetectionTime()), true
			next.Expire()
		}
	case hal.Abandoned:
		if fresh {
			c.reason, c.noFault, next.Heard = "no agent ran for the orphan-timeout, so the kernel said AdminDown", true, false
			next.Fail(wire.AdministrativelyDown)
		}
	case hal.Reset:
		c.reason, next.Heard = "the HAL lost the session", false
		next.Fail(wire.ForwardingPlaneReset)
	case hal.Reported:
		c.reason = "reported by the ASIC"
		if next.LocalDiscr = event.Packet.MyDiscriminator; !next.Config.Shutdown {
			next.State = event.Packet.State
		}
	case hal.PathChanged:
		c.reason = m.relocate(e, &next, event.Location)
	default:
	}
	m.commit(e, old, &next, c)
}

// relocate takes in a session's new location, and returns the reason for a change
// of state that this causes.
func (m *Manager) relocate(e *entry, next *Status, location *hal.Location) string {
	next.Location, e.located = location, location.Interface != ""
	e.grant(next, m.wishOf(e.claims, location.Interface))
	switch location.Fault {
	case hal.NoInterface, hal.LinkDown:
		next.Fail(wire.PathDown)
	case hal.Refused:
		next.Fail(wire.ForwardingPlaneReset)
	default:
		return "the settings of its interface apply"
	}
	return location.Detail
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
