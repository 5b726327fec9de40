// Package recorder enters into the journal what becomes of sessions, routes and rules.
//
// Its one goroutine reads the manager's feed and the tracker's moves. It takes them a moment after they
// have come, so that the routes of a failure go before it takes any time from them.
package recorder

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	// gatherTime is that moment. With the journal's own delay it is under 2 s.
	gatherTime = 900 * time.Millisecond
	// batch is how many records are made at a time.
	batch = 256
)

// A Recorder follows one manager.
type Recorder struct {
	journal *journal.Journal
	manager *manager.Manager
	feed    *manager.Feed
	moves   *queue.Queue[track.Move]
	// lastFound has the paths of sessions that have lost their interface or address, as with a link's carrier.
	lastFound map[wire.Discriminator]hal.Path

	flushes       chan struct{}
	done, stopped chan struct{}
}

// Start records until Close. Call it before the manager's Start.
func Start(j *journal.Journal, m *manager.Manager, moves *queue.Queue[track.Move]) *Recorder {
	_, feed := m.Watch()
	r := &Recorder{
		journal: j, manager: m, feed: feed, moves: moves, lastFound: map[wire.Discriminator]hal.Path{},
		flushes: make(chan struct{}), done: make(chan struct{}), stopped: make(chan struct{}),
	}
	go r.run()
	return r
}

// Close records what is left. Call it after the manager and the tracker have stopped.
func (r *Recorder) Close() {
	close(r.done)
	<-r.stopped
}

// Flush waits until a reader of the journal would find all that has happened.
func (r *Recorder) Flush(ctx context.Context) {
	// The first is taken before the work is done, and so the second after it.
	for range 2 {
		select {
		case r.flushes <- struct{}{}:
		case <-r.stopped:
		case <-ctx.Done():
		}
	}
	r.journal.Flush(ctx)
}

func (r *Recorder) run() {
	defer close(r.stopped)
	var due <-chan time.Time
	for {
		events := r.feed.Ready()
		moves := r.moves.Ready()
		if due != nil {
			events = nil
			moves = nil
		}
		select {
		case <-events:
			due = time.After(gatherTime)
		case <-moves:
			due = time.After(gatherTime)
		case <-due:
			due = nil
			r.record()
		case <-r.flushes:
			r.record()
		case <-r.done:
			r.record()
			return
		}
	}
}

func (r *Recorder) record() {
	events, err := r.feed.Take()
	if errors.Is(err, manager.ErrBehind) {
		r.journal.Miss(manager.MaxBacklog)
		clear(r.lastFound)
		_, r.feed = r.manager.Watch()
	}
	for some := range slices.Chunk(events, batch) {
		r.journal.Add(r.ofEvents(some)...)
	}
	for some := range slices.Chunk(r.moves.Take(), batch*journal.MaxItems) {
		r.journal.Add(ofMoves(some)...)
	}
}

func (r *Recorder) ofEvents(events []manager.Event) (records []*journal.Record) {
	for _, e := range events {
		if e.Old == nil {
			continue
		}
		path := r.pathOf(e)
		switch {
		case e.New == nil:
			record := journal.NewRecord(e.At, journal.KindDeleted, e.Reason)
			records = append(records, record.About(path, e.Old.GivenName()))
		case e.Transition():
			records = append(records, ofTransition(e, path))
		}
	}
	return records
}

// pathOf returns the path of an event's session, as it was last found. So a failure and its recovery have the same.
func (r *Recorder) pathOf(e manager.Event) hal.Path {
	last := cmp.Or(r.lastFound[e.Old.ID], e.Old.Path)
	delete(r.lastFound, e.Old.ID)
	if e.New == nil {
		return last
	}
	if e.New.Path.Local.IsValid() && e.New.Path.Interface != "" {
		return e.New.Path
	}
	path := plan.FillIn(e.New.Path, last)
	if path != e.New.Path {
		r.lastFound[e.New.ID] = path
	}
	return path
}

func ofTransition(e manager.Event, path hal.Path) *journal.Record {
	r := journal.NewRecord(e.At, journal.KindState, e.Why()).About(path, e.New.GivenName())
	r.From = e.Old.Shown().String()
	r.To = e.New.Shown().String()
	if e.New.Failures == e.Old.Failures {
		return r
	}
	r.Failure = &journal.Failure{
		PeerGaveUpFirst: e.PeerFirst, Lost: uint32(e.Evidence.Lost), PausedUs: uint64(e.Paused.Microseconds()),
		LateUs: uint64(e.Late.Microseconds()),
	}
	if e.Evidence.Dropped != wire.Accepted {
		r.Failure.Dropped = e.Evidence.Dropped.String()
	}
	return r
}

// ofMoves makes one record of those that one change of the kernel's made for one reason.
func ofMoves(moves []track.Move) (records []*journal.Record) {
	type group struct {
		at      time.Time
		session hal.Path
		why     string
		isRule  bool
	}
	open := map[group]*journal.Record{}
	for i := range moves {
		m := &moves[i]
		g := group{m.At, m.Session, m.Why, m.Rule != nil}
		if open[g] == nil || len(open[g].GetItems()) == journal.MaxItems {
			open[g] = ofMove(m)
			records = append(records, open[g])
		}
		open[g].Items = append(open[g].Items, m.String())
	}
	return records
}

func ofMove(m *track.Move) *journal.Record {
	r := journal.NewRecord(m.At, journal.KindRoute, m.Why).About(m.Session, "")
	r.Name = config.GivenName(m.Name, r.GetPeer())
	if m.Rule != nil {
		r.Kind = journal.KindRule
	}
	r.Event = "withdrawn"
	if m.Installed {
		r.Event = "installed"
	}
	return r
}
