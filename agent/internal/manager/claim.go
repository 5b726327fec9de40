package manager

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// maxClaims is how many clients one session can have.
const maxClaims = 1024

// Origin is where a claim comes from.
type Origin uint8

// The origins.
const (
	// Dynamic claims are made by other programs. After a handover their sessions
	// wait for them to return.
	Dynamic Origin = iota
	// Static claims are sessions of the configuration. They speak for the operator.
	Static
	// Follower claims are the configuration's routes, rules and hooks.
	Follower

	unsolicited
	handover // stands in for the dynamic clients of an earlier agent
)

// A Request asks for a session.
type Request struct {
	Client Client
	Origin Origin
	// Entry has the path and settings. What it leaves unset is no wish.
	Entry *config.Entry
	// HoldDown is how long the session must stay Up after a failure before this
	// client is told that it is Usable.
	HoldDown time.Duration
	// Notify, unless nil, gets the session's status at once and then each
	// change. It runs under the manager's lock, so it must not block or call it.
	Notify func(*Status, Verdict)
}

// A Claim is one client's hold on a session.
type Claim struct {
	manager *Manager
	request Request
	entry   *entry // nil once released
	using   bool   // Usable was the last verdict that called for action
	alarm   alarm  // ends the hold-down, or the grace time
	absent  bool   // the client has gone, and may return
}

// Claim joins the session on the request's path, or makes one.
func (m *Manager) Claim(request Request) (*Claim, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.claim(request)
}

func (m *Manager) claim(request Request) (*Claim, error) {
	if m.closed {
		return nil, ErrClosed
	}
	c := &Claim{manager: m, request: request}
	e := m.find(request.Entry.Path)
	if e == nil {
		return c, m.create([]*Claim{c})
	}
	// A client that is back takes the place that was kept for it.
	e.claims = slices.DeleteFunc(e.claims, func(old *Claim) bool {
		back := old.absent && request.Origin == Dynamic && (old.request.Origin == handover || old.request.Client == request.Client)
		if back {
			old.detach()
		}
		return back
	})
	if len(e.claims) >= maxClaims {
		return nil, fmt.Errorf("the session with %v has its limit of %d clients", e.status.Path, maxClaims)
	}
	c.entry, e.claims = e, append(e.claims, c)
	before := e.status
	if m.reconfigure(e); c.entry != nil && c.entry.status == before {
		c.notify()
	}
	return c, nil
}

// find returns the session that a claim on path shares.
func (m *Manager) find(path hal.Path) *entry {
	for _, e := range m.byPeer[path.Peer] {
		if !e.leaving && (config.Overlap(e.status.Path, path) || e.path == path) {
			return e
		}
	}
	return nil
}

// Update changes what the claim asks of its session. The path must be the same.
func (c *Claim) Update(entry *config.Entry) {
	c.manager.mu.Lock()
	defer c.manager.mu.Unlock()
	if c.request.Entry = entry; c.entry != nil && !c.manager.closed {
		c.manager.reconfigure(c.entry)
	}
}

// Status returns the claim's session as it is now, or nil after its release.
func (c *Claim) Status() *Status {
	c.manager.mu.Lock()
	defer c.manager.mu.Unlock()
	if c.entry == nil {
		return nil
	}
	return c.entry.status
}

// Release ends the claim once grace has passed, and its notifications at once.
// The session ends with its last claim. A later call sets another grace time.
func (c *Claim) Release(grace time.Duration) {
	c.manager.mu.Lock()
	defer c.manager.mu.Unlock()
	c.release(grace)
}

func (c *Claim) release(grace time.Duration) {
	m, e := c.manager, c.entry
	c.absent, c.request.Notify = true, nil
	switch {
	case e == nil || m.closed:
	case grace > 0:
		c.alarm.set(m, grace, func() { c.release(0) })
	default:
		c.detach()
		if e.claims = slices.DeleteFunc(e.claims, func(o *Claim) bool { return o == c }); len(e.claims) == 0 {
			m.retire(e, "its last client left")
		} else {
			m.reconfigure(e)
		}
	}
}

func (c *Claim) detach() {
	c.alarm.cancel()
	if c.request.Origin == unsolicited {
		c.manager.countUnsolicited(c.request.Entry.Path.Interface, -1)
	}
	c.entry = nil
}

// notify tells the client the session's status, and what it means for it.
func (c *Claim) notify() {
	s := c.entry.status
	if c.request.Origin == unsolicited {
		c.watchUnsolicited(s)
	}
	if c.request.Notify == nil {
		return
	}
	verdict := s.Verdict
	c.alarm.cancel()
	if wait := c.request.HoldDown - time.Since(s.Since); verdict == Usable && !c.using && s.Failures > 0 && wait > 0 {
		verdict = Failed
		c.alarm.set(c.manager, wait, c.notify)
	}
	c.using = verdict == Usable || c.using && verdict != Failed
	c.request.Notify(s, verdict)
}

// A wish is what a session's claims ask for together.
type wish struct {
	name string
	path hal.Path
	config.Settings
	local, remote wire.Discriminator
	clients       []Client
}

// wishOf merges claims. The fastest timers asked for win, and the largest
// padding (RFC 9764 §4.2). What nobody asks for comes from the interface that
// the session is on, or the defaults.
func (m *Manager) wishOf(claims []*Claim, foundOn string) wish {
	w := wish{path: claims[0].request.Entry.Path}
	for _, c := range claims {
		p := c.request.Entry.Path
		w.path.Interface, w.path.VRF = cmp.Or(w.path.Interface, p.Interface), cmp.Or(w.path.VRF, p.VRF)
		w.path.Local = cmp.Or(w.path.Local, p.Local)
		w.clients = append(w.clients, c.request.Client)
	}
	iface := cmp.Or(w.path.Interface, foundOn)
	inherited := m.config.Inherited(iface)
	if e := m.config.Entry(config.Interface, iface); e != nil && e.Path.Local.BitLen() == w.path.Peer.BitLen() {
		w.path.Local = cmp.Or(w.path.Local, e.Path.Local)
	}

	allShutDown := true
	for _, c := range claims {
		asked := c.request.Entry.Settings
		if c.request.Origin == Static {
			asked = asked.Or(inherited)
			w.name, w.Auth, w.Shutdown = c.request.Entry.Name, asked.Auth, asked.Shutdown
			w.local, w.remote = c.request.Entry.LocalDiscriminator, c.request.Entry.RemoteDiscriminator
		}
		w.TX, w.RX, w.Multiplier = least(w.TX, asked.TX), least(w.RX, asked.RX), least(w.Multiplier, asked.Multiplier)
		w.Role, w.PadTo, w.MinTTL = least(w.Role, asked.Role), max(w.PadTo, asked.PadTo), max(w.MinTTL, asked.MinTTL)
		allShutDown = allShutDown && asked.Shutdown == config.On
	}
	if allShutDown {
		w.Shutdown = config.On
	}
	if w.Settings = w.Or(inherited); !w.path.Multihop {
		w.MinTTL = 0
	}
	slices.SortFunc(w.clients, func(a, b Client) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Protocol, b.Protocol)) })
	w.clients = slices.Compact(w.clients)
	return w
}

// least returns the smaller of two values, of which zero means unset.
func least[V cmp.Ordered](a, b V) V {
	return min(cmp.Or(a, b), cmp.Or(b, a))
}
