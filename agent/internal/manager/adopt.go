package manager

import (
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// adoptSurvivors carries on the sessions that an earlier agent left running.
func (m *Manager) adoptSurvivors() {
	adopter, ok := m.hal.(hal.Adopter)
	if !ok {
		return
	}
	for _, s := range adopter.Survivors() {
		m.adopt(s)
	}
	if len(m.entries) > 0 {
		m.log.Info("adopted running sessions", "sessions", len(m.entries))
	}
}

// adopt makes a session of a survivor. It goes on if it meets claims when its peer is
// reconciled, and is deleted if not.
func (m *Manager) adopt(s hal.Session) {
	if m.entries[s.ID()] != nil {
		s = m.withAlias(s)
	}
	memo, ok := decodeMemo(s)
	if !ok || memo.Leaving || m.entries[s.ID()] != nil {
		m.dismiss(s)
		return
	}
	e := &entry{phase: phaseAdopted, status: memo.status(s), epoch: s.Epoch}
	e.settings = mergedSettings{claimedLocal: s.Path.Local, path: new(s.Path), survivorAuth: s.Auth.Type}
	if s.HostStack {
		e.settings.HostStack = config.On
	}
	e.status.DSCP = s.DSCP
	if memo.Fixed {
		e.settings.local = s.ID()
	}
	// The path may have died at any time since the memo was written, however recently.
	now := time.Now()
	e.adoptedAt = &now
	next := *e.status
	next.Record.doubtedAt = now

	p := m.peerOf(s.Path.Peer)
	m.insert(p, e)
	m.markChanged(p)
	m.commit(e, &next, cause{at: now, created: true})

	if memo.Unsolicited {
		m.unsolicited.resume(s.Path)
	}
	if memo.Dynamic && m.config.ClientGrace > 0 {
		m.endClaim(m.addClaim(handoverRequest(s, memo, m.config), nil), m.config.ClientGrace)
	}
}

// handoverRequest asks for a survivor as it is, on behalf of clients that have yet to return.
func handoverRequest(s hal.Session, m memo, c *config.Config) Request {
	was := config.Settings{TX: m.Config.TX, RX: m.Config.RX, Multiplier: m.Multiplier, PadTo: s.PadTo, MinTTL: s.MinTTL}
	if m.Passive {
		was.Role = config.Passive
	}
	// The operator's shutdown is not the clients' wish, and has to end when it is undone.
	inherited := c.Inherited(m.status(s).Path.Interface)
	if m.Shutdown && c.ShutdownOf(s.Path) != config.On && inherited.Shutdown != config.On {
		was.Shutdown = config.On
	}
	if s.Packet.Flags.Has(wire.ControlPlaneIndependent) {
		was.Independent = config.On
	}
	// The profile has the keys, without which the session would go on in the clear.
	entry := &config.Entry{Path: s.Path, Profile: m.Profile.nameIn(c), Settings: was}
	return Request{Client: Client{Name: "handover"}, Origin: byHandover, Entry: entry}
}

// dismiss ends a survivor that cannot be carried on.
func (m *Manager) dismiss(s hal.Session) {
	// If its discriminator is taken, the HAL drops it for not being programmed.
	if m.entries[s.ID()] == nil {
		hal.Dismiss(m.hal, s)
	}
}
