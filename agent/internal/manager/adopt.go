package manager

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/memo"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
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

// adoptLate carries on a survivor that turned up after the start. Sessions that have its path
// make way, unless one has a peer to lose.
func (m *Manager) adoptLate(s hal.Session) {
	if holder := m.entries[s.ID()]; holder != nil {
		m.displace(holder)
	}
	var rivals []*entry
	if p := m.peers[s.Path.Peer]; p != nil {
		rivals = slices.DeleteFunc(slices.Clone(p.sessions), func(e *entry) bool {
			return e.status.Path.Link() != s.Path.Link() || !plan.Overlap(e.status.Path, s.Path, m.host)
		})
	}
	hasPeer := func(e *entry) bool { return e.phase != phaseLeaving && e.status.Heard && !e.status.Stale() }
	if slices.ContainsFunc(rivals, hasPeer) {
		hal.Dismiss(m.hal, s)
		return
	}
	for _, e := range rivals {
		m.displace(e)
	}
	m.adopt(s)
}

// displace ends a session in silence, since the survivor's peer would take its goodbye for the
// survivor's. Its claims get the survivor, or another session.
func (m *Manager) displace(e *entry) {
	m.markChanged(m.peerOf(e.status.Path.Peer))
	if e.phase != phaseLeaving {
		m.remember(e.status.ForSuccessor())
		m.delete(e, "a session has turned up that runs with its path or its discriminator")
	}
	e.dropGoodbye()
	m.remove(e)
}

// adopt makes a session of a survivor. It goes on if it meets claims when its peer is
// reconciled, and is deleted if not.
func (m *Manager) adopt(s hal.Session) {
	saved, ok := memo.Decode(s)
	if !ok || saved.Leaving {
		hal.Dismiss(m.hal, s)
		return
	}
	e := &entry{phase: phaseAdopted, status: saved.Status(s), epoch: s.Epoch, settings: plan.OfSurvivor(s, saved.Fixed)}
	e.status.DSCP = s.DSCP
	c := causeNow("")
	c.created = true
	next := *e.status
	next.Record.Doubt(c.At) // the path may have died at any time since the memo was written
	p := m.peerOf(s.Path.Peer)
	m.insert(p, e)
	m.markChanged(p)
	m.commit(e, &next, c)

	if saved.Unsolicited {
		m.unsolicited.resume(s.Path)
	}
	if saved.Dynamic && m.config.ClientGrace > 0 {
		m.endClaim(m.addClaim(handoverRequest(s, saved, m.config), nil), m.config.ClientGrace)
	}
}

// handoverRequest asks for a survivor as it is, on behalf of clients that have yet to return.
func handoverRequest(s hal.Session, m memo.Memo, c *config.Config) plan.Request {
	was := config.Settings{TX: m.Config.TX, RX: m.Config.RX, Multiplier: m.Multiplier, PadTo: s.PadTo, MinTTL: s.MinTTL}
	if m.Passive {
		was.Role = config.Passive
	}
	// The operator's shutdown is not the clients' wish, and has to end when it is undone.
	inherited := c.Inherited(m.Status(s).Path.Interface)
	if m.Shutdown && c.ShutdownOf(s.Path) != config.On && inherited.Shutdown != config.On {
		was.Shutdown = config.On
	}
	if s.Packet.Flags.Has(wire.ControlPlaneIndependent) {
		was.Independent = config.On
	}
	// The profile has the keys, without which the session would go on in the clear.
	entry := &config.Entry{Path: s.Path, Profile: m.Profile.NameIn(c), Settings: was}
	return plan.Request{Client: status.Client{Name: plan.HandoverClient}, Origin: plan.ByHandover, Entry: entry}
}

// AwaitClients sets how long, from now, adopted sessions go on waiting for the dynamic
// clients of the last agent. Without it they wait for client-grace.
func (m *Manager) AwaitClients(wait time.Duration) {
	m.post(func() {
		for _, p := range m.peers {
			for _, c := range p.claims {
				if c.Origin == plan.ByHandover && c.linger.isSet() {
					m.endClaim(c, wait)
				}
			}
		}
	})
}
