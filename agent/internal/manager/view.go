package manager

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A View is the state of everything at one moment.
type View struct {
	Time     time.Time
	Config   *config.Config
	Sessions []*status.Status // in no order
	Totals   Totals
}

// Totals count transitions since the start, those of deleted sessions too.
type Totals struct {
	Entered  [4]uint64 // by wire.State
	Failures uint64
	// PausedFailures are those of Failures that came of a pause of the session's own host.
	PausedFailures uint64
}

// A board is where the loop publishes what any goroutine may read.
type board struct {
	// rememberedChanged receives when Manager.ToRemember has a new answer.
	rememberedChanged chan struct{}

	mu       sync.Mutex
	config   *config.Config
	sessions map[wire.Discriminator]*status.Status
	totals   Totals
	problem  error
	feeds    map[*Feed]struct{} // nil once the manager has stopped
}

func (b *board) init(c *config.Config) {
	b.rememberedChanged = make(chan struct{}, 1)
	b.config = c
	b.sessions = map[wire.Discriminator]*status.Status{}
	b.feeds = map[*Feed]struct{}{}
}

// View returns the present state.
func (m *Manager) View() View {
	m.board.mu.Lock()
	defer m.board.mu.Unlock()
	return m.board.viewLocked()
}

func (b *board) viewLocked() View {
	sessions := slices.AppendSeq(make([]*status.Status, 0, len(b.sessions)), maps.Values(b.sessions))
	return View{Time: time.Now(), Config: b.config, Totals: b.totals, Sessions: sessions}
}

// Problem returns why some claims have no session, or nil if all have one.
func (m *Manager) Problem() error {
	m.board.mu.Lock()
	defer m.board.mu.Unlock()
	return m.board.problem
}

func (b *board) publishProblem(problem error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.problem = problem
}

func (b *board) publishConfig(c *config.Config) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.config = c
	now := time.Now()
	b.feedLocked(Event{Change: status.Change{At: now}, Stamp: now, Config: c})
}

// publishSession shows a session's new status, and gives the event its old one.
func (b *board) publishSession(id wire.Discriminator, event Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.sessions[id]
	next := event.New
	event.Old = old
	if next == nil {
		delete(b.sessions, id)
	} else {
		b.sessions[id] = next
	}
	if old != nil && next != nil && old.State != next.State {
		b.totals.Entered[next.State]++
		b.totals.Failures += next.Failures - old.Failures
		if next.Failures > old.Failures && event.Paused > 0 {
			b.totals.PausedFailures++
		}
	}
	if old.ForNextAgent() != next.ForNextAgent() {
		select {
		case b.rememberedChanged <- struct{}{}:
		default:
		}
	}
	b.feedLocked(event)
}

func (b *board) feedLocked(event Event) {
	for f := range b.feeds {
		queued := f.backlog.Put(event)
		if !queued {
			b.endFeedLocked(f, ErrBehind)
		}
	}
}

func (b *board) endFeedLocked(f *Feed, why error) {
	delete(b.feeds, f)
	f.end(why)
	f.backlog.Take()
}

func (b *board) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for f := range b.feeds {
		f.end(ErrClosed)
	}
	b.feeds = nil
}
