package manager

import (
	"context"
	"errors"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// MaxBacklog is how many events a reader may fall behind: enough for tens of
// thousands of sessions to come Up at once. Feeds share what events point to.
const MaxBacklog = 1 << 17

// ErrBehind ends a Feed whose reader does not keep up.
var ErrBehind = errors.New("the reader fell too far behind, and would have missed changes")

// An Event is a session that came, changed or went, or a new configuration.
type Event struct {
	status.Change
	Old, New *status.Status // Old is nil for a new session, and New for a deleted one
	Config   *config.Config
	// Stamp is At, unless that is before the session's last event, as news from a card can be.
	Stamp time.Time
}

// Transition reports whether the event changed the state that a session shows.
func (e Event) Transition() bool {
	return e.Old != nil && e.New != nil && (e.Old.State != e.New.State || e.Old.Stale() != e.New.Stale())
}

// Why gives the cause of a Transition in words.
func (e Event) Why() string {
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
	board   *board
	backlog *queue.Queue[Event]
	ended   context.Context
	end     context.CancelCauseFunc
}

// Watch returns the present state, and a feed of all that happens after it.
func (m *Manager) Watch() (View, *Feed) {
	b := &m.board
	f := &Feed{board: b, backlog: queue.New[Event](MaxBacklog)}
	f.ended, f.end = context.WithCancelCause(context.Background())
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.feeds == nil {
		f.end(ErrClosed)
	} else {
		b.feeds[f] = struct{}{}
	}
	return b.viewLocked(), f
}

// Ready receives when there may be something to Take.
func (f *Feed) Ready() <-chan struct{} { return f.backlog.Ready() }

// Ended is closed when the feed has ended, and Take tells why.
func (f *Feed) Ended() <-chan struct{} { return f.ended.Done() }

// Take returns the events so far. With ErrClosed it returns those up to the manager's end.
func (f *Feed) Take() ([]Event, error) {
	err := context.Cause(f.ended)
	return f.backlog.Take(), err
}

// Next waits for events.
func (f *Feed) Next(ctx context.Context) ([]Event, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-f.Ready():
	case <-f.Ended():
	}
	return f.Take()
}

// Close ends the feed.
func (f *Feed) Close() {
	f.board.mu.Lock()
	defer f.board.mu.Unlock()
	f.board.endFeedLocked(f, ErrClosed)
}
