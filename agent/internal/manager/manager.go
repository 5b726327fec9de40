// Package manager is the one owner of all sessions. Clients claim paths, the HAL
// raises events, and the manager runs each session's state machine, programs the
// HAL and publishes what changed.
//
// One lock guards it all, and nothing that is done under it waits for a client.
// Readers get Status values, which never change. A goroutine of the manager's
// own reads the HAL's events.
package manager

import (
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// ErrClosed is returned once the agent is stopping.
var ErrClosed = errors.New("the agent is stopping")

// A Manager owns the sessions.
type Manager struct {
	hal hal.HAL
	log *slog.Logger

	done    chan struct{}
	running sync.WaitGroup

	mu          sync.Mutex
	closed      bool
	config      *config.Config
	entries     map[wire.Discriminator]*entry // those that are leaving too
	byPeer      map[netip.Addr][]*entry
	ids         discriminators
	ports       ports
	feeds       map[*Feed]struct{}
	unsolicited map[string]int // sessions on each interface
	totals      Totals
	warnedAt    time.Time
	owed        []*entry
	repay       alarm
}

// Totals count transitions since the start, those of deleted sessions too.
type Totals struct {
	Entered  [4]uint64 // by wire.State
	Failures uint64
}

// New returns a manager that has adopted the HAL's survivors. Make the claims of
// the configuration, and then call Start.
func New(h hal.HAL, c *config.Config, log *slog.Logger) *Manager {
	m := &Manager{
		hal: h, log: log, config: c, done: make(chan struct{}),
		entries: map[wire.Discriminator]*entry{}, byPeer: map[netip.Addr][]*entry{},
		feeds: map[*Feed]struct{}{}, unsolicited: map[string]int{},
	}
	if adopter, ok := h.(hal.Adopter); ok {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, s := range adopter.Survivors() {
			m.adopt(s)
		}
		if len(m.entries) > 0 {
			log.Info("adopted running sessions", "sessions", len(m.entries))
		}
	}
	return m
}

// Ping returns unless the manager is stuck.
func (m *Manager) Ping() {
	m.mu.Lock()
	defer m.mu.Unlock()
}

// Start deletes the survivors that nobody claimed, and follows the HAL's events.
func (m *Manager) Start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range m.live() {
		if len(e.claims) == 0 {
			m.retire(e, "it left the configuration while no agent ran")
		} else if e.status.Location.Backend == "" && e.located {
			m.resume(e, e.status)
		}
	}
	m.running.Go(func() {
		for {
			select {
			case <-m.done:
				return
			case event := <-m.hal.Events():
				m.mu.Lock()
				if !m.closed {
					m.handle(event)
				}
				m.mu.Unlock()
			}
		}
	})
}

// Configure takes new defaults and interface settings.
func (m *Manager) Configure(c *config.Config) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed || c == m.config {
		return
	}
	m.config = c
	for _, e := range m.live() {
		if !m.dropDisallowed(e) {
			m.reconfigure(e)
		}
	}
	m.publish(Event{Time: time.Now(), Config: c})
}

// Stop ends the manager, and has sessions tell their peers AdminDown. In a
// handover, those that can outlive the agent are left as they are.
func (m *Manager) Stop(handover bool) {
	m.mu.Lock()
	for _, e := range m.live() {
		// One that has not been located yet may be a survivor.
		if l := e.status.Location; !handover || !l.Durable && l.Backend != "" {
			m.sayGoodbye(e)
		}
	}
	m.closed = true
	for feed := range m.feeds {
		feed.end(ErrClosed)
	}
	m.mu.Unlock()
	close(m.done)
	m.running.Wait()
}

func (m *Manager) live() []*entry {
	all := make([]*entry, 0, len(m.entries))
	for _, e := range m.entries {
		if !e.leaving {
			all = append(all, e)
		}
	}
	return all
}

// An alarm runs a function under the manager's lock, unless it is set again first.
type alarm struct{ timer *time.Timer }

func (a *alarm) set(m *Manager, d time.Duration, f func()) {
	a.cancel()
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if a.timer == timer && !m.closed {
			a.timer = nil
			f()
		}
	})
	a.timer = timer
}

func (a *alarm) cancel() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}

// A View is the state of everything at one moment.
type View struct {
	Time     time.Time
	Config   *config.Config
	Sessions []*Status // in no order
	Totals   Totals
}

// View returns the present state.
func (m *Manager) View() View {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.view()
}

func (m *Manager) view() View {
	v := View{Time: time.Now(), Config: m.config, Totals: m.totals, Sessions: make([]*Status, 0, len(m.entries))}
	for _, e := range m.entries {
		if !e.leaving {
			v.Sessions = append(v.Sessions, e.status)
		}
	}
	return v
}

// Counters reads the HAL's counters of sessions, by Status.ID.
func (m *Manager) Counters(sessions ...*Status) map[wire.Discriminator]hal.Counters {
	ids := make([]wire.Discriminator, len(sessions))
	for i, s := range sessions {
		ids[i] = s.ID
	}
	return m.hal.Counters(ids)
}

// Usage describes the HAL's backends.
func (m *Manager) Usage() []hal.Usage { return m.hal.Usage() }
