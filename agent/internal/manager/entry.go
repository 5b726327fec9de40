package manager

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// linger is how long a deleted session goes on saying AdminDown (§6.8.16).
const linger = 3 * time.Second

// An entry is the life of one session: made for its first claim, reconfigured as
// claims come and go, and retired after the last.
type entry struct {
	status *Status
	claims []*Claim

	path  hal.Path // as asked for
	auth  *config.Auth
	fixed bool // the local discriminator is configured
	epoch uint32

	located bool // the HAL has said where it runs
	refused bool // the HAL does not hold it
	owed    bool // the HAL has yet to be told of its expiry
	leaving bool
	mute    bool // it leaves without a goodbye

	settle alarm // ends the verdict Undecided
	retry  alarm // after a refusal; or ends the lingering
}

func (w wish) machineConfig() session.Config {
	return session.Config{
		Timers: session.Timers{TX: w.TX, RX: w.RX}, Multiplier: w.Multiplier,
		Passive: w.Role == config.Passive, Shutdown: w.Shutdown == config.On, RemoteDiscr: w.remote,
	}
}

// create makes a session for claims.
func (m *Manager) create(claims []*Claim) error {
	w := m.wishOf(claims, "")
	// One that is saying goodbye on this path would contradict the new one.
	for _, old := range slices.Clone(m.byPeer[w.path.Peer]) {
		if old.leaving && config.Overlap(old.status.Path, w.path) {
			m.remove(old)
		}
	}
	id, err := m.identify(w.local)
	if err != nil {
		return err
	}
	s := &Status{
		ID: id, Path: w.path, Location: &hal.Location{}, Machine: session.New(id, w.machineConfig()),
		SourcePort: m.ports.draw(), Since: time.Now(),
	}
	e := &entry{status: s, claims: claims}
	e.grant(s, w)
	m.insert(e)
	m.commit(e, nil, s, cause{at: s.Since})
	return nil
}

// identify returns a discriminator for a new session: the wanted one if not zero.
func (m *Manager) identify(wanted wire.Discriminator) (wire.Discriminator, error) {
	if wanted != 0 {
		m.vacate(wanted)
		return wanted, nil
	}
	for range 2 {
		if len(m.entries) < config.MaxSessions {
			if id, ok := m.ids.draw(m.config.Discriminators, m.entries); ok {
				return id, nil
			}
		}
		for _, e := range m.entries {
			if e.leaving {
				m.remove(e)
			}
		}
	}
	if len(m.entries) >= config.MaxSessions {
		return 0, fmt.Errorf("the agent has its limit of %d sessions", config.MaxSessions)
	}
	return 0, m.config.Discriminators.Exhausted()
}

// vacate frees a discriminator. A session that had it starts again under another.
func (m *Manager) vacate(id wire.Discriminator) {
	e := m.entries[id]
	if e == nil {
		return
	}
	for _, c := range e.claims {
		if c.request.Entry.LocalDiscriminator == id { // its own update is on the way
			yielding := *c.request.Entry
			yielding.LocalDiscriminator, yielding.RemoteDiscriminator = 0, 0
			c.request.Entry = &yielding
		}
	}
	m.restart(e)
}

// restart replaces a session with a new one for the same claims.
func (m *Manager) restart(e *entry) {
	claims := e.claims
	if e.claims = nil; !e.leaving {
		m.retire(e, "its discriminator changes")
	}
	m.remove(e)
	if len(claims) == 0 {
		return
	}
	if err := m.create(claims); err != nil {
		m.log.Error("a session is lost", "peer", e.path.Peer, "error", err)
		for _, c := range claims {
			c.detach()
		}
	}
}

func (m *Manager) insert(e *entry) {
	s := e.status
	m.entries[s.ID], m.byPeer[s.Path.Peer] = e, append(m.byPeer[s.Path.Peer], e)
	m.ports.count(s.SourcePort, 1)
	for _, c := range e.claims {
		c.entry = e
	}
}

// grant applies a wish to the entry and its next status.
func (e *entry) grant(next *Status, w wish) {
	e.path, e.auth, e.fixed = w.path, w.Auth, w.local != 0
	next.Name, next.Clients = w.name, w.clients
	next.AuthType, next.MinTTL, next.PadTo = w.Auth.Wire().Type, w.MinTTL, w.PadTo
	next.Configure(w.machineConfig())
	found := next.Location
	next.Path = w.path
	next.Path.Interface, next.Path.VRF = cmp.Or(w.path.Interface, found.Interface), cmp.Or(w.path.VRF, found.VRF)
	next.Path.Local = cmp.Or(w.path.Local, found.Local)
}

// reconfigure follows a change of claims or of the configuration.
func (m *Manager) reconfigure(e *entry) {
	if len(e.claims) == 0 {
		return // a survivor, before Start
	}
	old, was := e.status, *e
	w := m.wishOf(e.claims, old.Location.Interface)
	if w.local != 0 && w.local != old.ID || w.local == 0 && e.fixed {
		m.restart(e)
		return
	}
	next := *old
	e.grant(&next, w)
	if next.equal(old) && e.path == was.path && e.fixed == was.fixed && e.auth.Wire().Equal(was.auth.Wire()) {
		return
	}
	reason := "enabled"
	if next.Config.Shutdown {
		reason = "shut down by the configuration"
	}
	m.commit(e, old, &next, cause{at: time.Now(), reason: reason})
}

// retire deletes a session. It says AdminDown for a while before it goes.
func (m *Manager) retire(e *entry, why string) {
	old := e.status
	m.log.LogAttrs(context.Background(), slog.LevelInfo, "session deleted", append(identity(old), slog.String("reason", why))...)
	m.publish(Event{Time: time.Now(), Old: old})
	e.settle.cancel()
	if m.sayGoodbye(e) {
		e.retry.set(m, linger, func() { m.remove(e) })
	} else {
		m.remove(e)
	}
}

// sayGoodbye tells the peer AdminDown, and reports whether one may be listening.
func (m *Manager) sayGoodbye(e *entry) bool {
	last := *e.status
	e.leaving, e.status = true, &last
	if last.Opaque || e.refused || e.mute {
		return false
	}
	last.Config.Shutdown = true
	last.Configure(last.Config)
	if m.program(e, &last) != nil || !e.maySend(&last) {
		return false
	}
	m.send(last.Packet())
	return last.Heard
}

// remove forgets a session, here and in the HAL.
func (m *Manager) remove(e *entry) {
	s := e.status
	if m.entries[s.ID] != e {
		return
	}
	e.settle.cancel()
	e.retry.cancel()
	delete(m.entries, s.ID)
	if m.byPeer[s.Path.Peer] = slices.DeleteFunc(m.byPeer[s.Path.Peer], func(o *entry) bool { return o == e }); len(m.byPeer[s.Path.Peer]) == 0 {
		delete(m.byPeer, s.Path.Peer)
	}
	m.ids.free(s.ID)
	m.ports.count(s.SourcePort, -1)
	if err := m.hal.Remove(s.ID); err != nil {
		m.warn("cannot remove a session from the HAL", err)
	}
}

// warn logs at most once a second, for what traffic or a broken HAL can repeat.
func (m *Manager) warn(message string, err error) {
	if time.Since(m.warnedAt) >= time.Second {
		m.warnedAt = time.Now()
		m.log.Warn(message, "error", err)
	}
}
