package manager

import (
	"maps"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is what a session on a card takes from the configuration and from this host.

// renameCards gives sessions and their claims the new names of their cards.
func (m *Manager) renameCards(renames config.Renames) {
	if len(renames) == 0 {
		return
	}
	for _, e := range m.entries {
		next := *e.status
		next.Path = renames.Apply(next.Path)
		if e.phase != phaseLeaving && next.Path != e.status.Path {
			e.settings.Rename(renames)
			m.commit(e, &next, causeNow(""))
		}
	}
	for _, p := range m.peers {
		for _, c := range p.claims {
			if c.Origin == plan.Dynamic || c.Origin == plan.ByHandover { // the configuration makes its own anew
				c.Entry = new(*c.Entry)
				c.Entry.Path = renames.Apply(c.Entry.Path)
			}
		}
	}
	u := &m.unsolicited
	paths := slices.Collect(maps.Keys(u.deadlines))
	for _, path := range paths {
		u.drop(path)
	}
	for _, path := range paths {
		u.add(renames.Apply(path))
	}
}

// followDevice fails a session whose device has lost its carrier, or has gone with it. The card
// may know nothing of that, or be dead. It returns the reason, or "" if it failed nothing.
func followDevice(old, next *status.Status) (reason string) {
	was := old.Device
	is := next.Device
	switch {
	case is.Carrier == status.CarrierLost:
		reason = "interface " + is.Name + " has no carrier"
	case was.Carrier == status.CarrierPresent && is.Carrier == status.CarrierAwaited && was.Name == is.Name:
		reason = "interface " + is.Name + " is gone"
	}
	if reason == "" || next.State <= wire.Down {
		return ""
	}
	next.Fail(wire.PathDown)
	return reason
}
