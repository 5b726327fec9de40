package health

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Lately is how long a failure is recent: long enough for one at night to be seen in the morning.
const Lately = 24 * time.Hour

// sameInstant is how far apart two agents may put one reading of the kernel's clock.
const sameInstant = time.Millisecond

// A Failure is what is known of a path that has failed lately.
type Failure struct {
	Path   hal.Path
	Name   string
	Count  int // since it last went without one for as long as Lately
	Last   time.Time
	Reason string
	// Session is the one on that path now, or nil.
	Session *status.Status

	upAt time.Time
}

// Unwatched reports whether the session was deleted before it was Up again.
func (f *Failure) Unwatched() bool { return f.Session == nil && f.upAt.Before(f.Last) }

// add takes in the record of a failure. One that an agent found as it started has no name, and
// may be one that its predecessor recorded just before a crash.
func (f *Failure) add(record *journal.Record) {
	at := record.At()
	f.Name = cmp.Or(f.Name, record.GetName())
	if at.Sub(f.Last).Abs() < sameInstant {
		return
	}
	f.Count++
	if at.After(f.Last) {
		f.Path = record.Path()
		f.Name = cmp.Or(record.GetName(), f.Name)
		f.Last = at
		f.Reason = record.GetReason()
	}
}

// Recent has the failures of late, of up to config.MaxSessions paths. Its zero value is ready, and
// any goroutine may use it.
type Recent struct {
	mu       sync.Mutex
	byPath   map[hal.Path]*Failure
	prunedAt time.Time
}

// Observe takes in a record of the journal. Those of earlier agents may come after later ones.
func (r *Recent) Observe(record *journal.Record) {
	failed := record.GetFailure() != nil
	if !failed && record.GetTo() != wire.Up.String() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !failed && len(r.byPath) == 0 {
		return
	}
	r.pruneLocked()
	subject := record.Subject()
	f := r.byPath[subject]
	if f == nil && failed && len(r.byPath) < config.MaxSessions {
		f = &Failure{}
		r.byPath[subject] = f
	}
	at := record.At()
	switch {
	case f == nil:
	case failed:
		f.add(record)
	case at.After(f.upAt):
		f.upAt = at
	}
}

// pruneLocked forgets what is no longer recent, though not more often than once a minute.
func (r *Recent) pruneLocked() {
	if time.Since(r.prunedAt) < time.Minute {
		return
	}
	r.prunedAt = time.Now()
	maps.DeleteFunc(r.byPath, func(_ hal.Path, f *Failure) bool { return time.Since(f.Last) > Lately })
	if len(r.byPath) == 0 {
		r.byPath = map[hal.Path]*Failure{} // also since a map keeps its room
	}
}

// list returns the failures, the latest first, each with its session if that is among these.
func (r *Recent) list(sessions []*status.Status) (all []Failure) {
	r.mu.Lock()
	r.pruneLocked()
	for _, f := range r.byPath {
		all = append(all, *f)
	}
	r.mu.Unlock()
	if len(all) == 0 {
		return nil
	}
	byPeer := map[netip.Addr][]*status.Status{}
	for _, s := range sessions {
		byPeer[s.Path.Peer] = append(byPeer[s.Path.Peer], s)
	}
	for i := range all {
		f := &all[i]
		for _, s := range byPeer[f.Path.Peer] {
			if config.Overlap(s.Path, f.Path) || f.Session == nil && foundElsewhere(s, f.Path) {
				f.Session = s
			}
		}
	}
	slices.SortFunc(all, func(a, b Failure) int { return b.Last.Compare(a.Last) })
	return all
}

// foundElsewhere reports whether a session differs from a path only in what no client has named.
func foundElsewhere(s *status.Status, path hal.Path) bool {
	named := s.Path
	if !s.NamesLocal {
		named.Local = netip.Addr{}
	}
	if !s.NamesInterface {
		named.Interface = ""
	}
	return config.Overlap(named, path)
}
