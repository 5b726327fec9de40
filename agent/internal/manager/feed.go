package manager

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// maxBacklog is how many events a reader may fall behind: enough for tens of
// thousands of sessions to come Up at once. Feeds share what events point to.
const maxBacklog = 1 << 17

// ErrBehind ends a Feed whose reader does not keep up.
var ErrBehind = errors.New("the reader fell too far behind, and would have missed changes")

// An Event is a session that came, changed or went, or a new configuration.
type Event struct {
	Time     time.Time
	Old, New *Status // Old is nil for a new session, and New for a deleted one
	Config   *config.Config
}

// Transition reports whether the event changed the state that a session shows.
func (e Event) Transition() bool {
	return e.Old != nil && e.New != nil && (e.Old.State != e.New.State || e.Old.Stale() != e.New.Stale())
}

// Reason gives the cause of a Transition in words.
func (e Event) Reason() string {
	switch {
	case e.Old.State != e.New.State:
		return e.New.History[len(e.New.History)-1].Reason
	case e.New.Stale():
		return e.New.Location.Detail
	}
	return "its backend is in reach again"
}

// A Feed delivers every event, in order, and never holds up the manager.
type Feed struct {
	manager *Manager
	ready   chan struct{}
	ended   chan struct{}

	mu      sync.Mutex
	backlog []Event
	err     error
}

// Watch returns the present state, and a feed of all that happens after it.
func (m *Manager) Watch() (View, *Feed) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := &Feed{manager: m, ready: make(chan struct{}, 1), ended: make(chan struct{})}
	if m.feeds[f] = struct{}{}; m.closed {
		f.end(ErrClosed)
	}
	return m.view(), f
}

func (m *Manager) publish(event Event) {
	for f := range m.feeds {
		f.mu.Lock()
		f.backlog = append(f.backlog, event)
		full := len(f.backlog) > maxBacklog
		f.mu.Unlock()
		if full {
			f.end(ErrBehind)
		}
		select {
		case f.ready <- struct{}{}:
		default:
		}
	}
}

// end needs the manager's lock.
func (f *Feed) end(err error) {
	delete(f.manager.feeds, f)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil {
		f.backlog, f.err = nil, err
		close(f.ended)
	}
}

// Ready receives when there may be something to Take.
func (f *Feed) Ready() <-chan struct{} { return f.ready }

// Ended is closed when the feed has ended, and Take tells why.
func (f *Feed) Ended() <-chan struct{} { return f.ended }

// Take returns the events so far.
func (f *Feed) Take() ([]Event, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	events := f.backlog
	f.backlog = nil
	return events, f.err
}

// Next waits for events.
func (f *Feed) Next(ctx context.Context) ([]Event, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-f.ready:
	case <-f.ended:
	}
	return f.Take()
}

// Close ends the feed.
func (f *Feed) Close() {
	f.manager.mu.Lock()
	defer f.manager.mu.Unlock()
	f.end(ErrClosed)
}
