package manager

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An unsolicited session that is not Up is deleted after unsolicitedPatience, or
// after its detection time if that is longer (RFC 9468 §2). The peer chooses
// that time, so it is capped.
const (
	unsolicitedPatience = 5 * time.Second
	unsolicitedCap      = time.Minute
)

// policyFor returns the settings that allow an unsolicited session on path, or nil.
func (m *Manager) policyFor(path hal.Path) *config.Unsolicited {
	iface := m.config.Entry(config.Interface, path.Interface)
	if iface == nil || iface.Unsolicited == nil ||
		!slices.ContainsFunc(iface.Unsolicited.From, func(p netip.Prefix) bool { return p.Contains(path.Peer) }) {
		return nil
	}
	return iface.Unsolicited
}

// solicited makes a passive session for a peer that asks for one, if it may. The
// packet is not used, since only the session can authenticate it. The next will be.
func (m *Manager) solicited(event hal.Event) {
	path := *event.Path
	policy, inherited := m.policyFor(path), m.config.Inherited(path.Interface)
	signed := inherited.Auth.Wire().Type != wire.NoAuth
	if policy == nil || event.Packet.State != wire.Down || event.Packet.Flags.Has(wire.Authenticated) != signed ||
		inherited.Shutdown == config.On || m.find(path) != nil {
		return
	}
	if m.unsolicited[path.Interface] >= policy.Limit() {
		m.warn("an unsolicited session is refused", fmt.Errorf("%v: the interface has its max of %d", path, policy.Limit()))
		return
	}
	c, err := m.claim(unsolicitedRequest(path))
	if err != nil {
		m.warn("an unsolicited session is refused", err)
		return
	}
	c.dropAfter(time.Duration(event.Packet.DetectMult) * max(event.Packet.DesiredMinTx, inherited.RX))
	m.countUnsolicited(path.Interface, 1)
}

func unsolicitedRequest(path hal.Path) Request {
	entry := &config.Entry{Path: path, Settings: config.Settings{Role: config.Passive}}
	return Request{Client: Client{Name: "unsolicited"}, Origin: unsolicited, Entry: entry}
}

func (m *Manager) countUnsolicited(iface string, delta int) {
	if m.unsolicited[iface] += delta; m.unsolicited[iface] == 0 {
		delete(m.unsolicited, iface)
	}
}

func (c *Claim) watchUnsolicited(s *Status) {
	switch {
	case s.State == wire.Up:
		c.alarm.cancel()
	case s.peerShutDown():
		c.alarm.set(c.manager, 0, c.drop)
	case c.alarm.timer == nil:
		c.dropAfter(s.DetectionTime())
	}
}

func (c *Claim) dropAfter(detection time.Duration) {
	c.alarm.set(c.manager, min(max(unsolicitedPatience, detection), unsolicitedCap), c.drop)
}

// drop ends an unsolicited claim. If the session ends with it, it says nothing
// more (RFC 9468 §2).
func (c *Claim) drop() {
	c.entry.mute = len(c.entry.claims) == 1
	c.release(0)
}

// dropDisallowed ends an unsolicited claim that the configuration no longer
// allows, and reports whether there was one.
func (m *Manager) dropDisallowed(e *entry) bool {
	i := slices.IndexFunc(e.claims, func(c *Claim) bool {
		return c.request.Origin == unsolicited && m.policyFor(c.request.Entry.Path) == nil
	})
	if i >= 0 {
		e.claims[i].release(0)
	}
	return i >= 0
}
