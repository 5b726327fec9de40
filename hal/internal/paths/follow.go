package paths

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// solicitInterval is how often an unresolved neighbour is asked for.
	solicitInterval = time.Second
	// probeInterval is how often the known neighbour of a session that is not
	// Up is doubted. Its MAC may have changed without a word.
	probeInterval = 5 * time.Second
	// recheckInterval is how long the neighbour of a session that is Up may go without
	// answering before it is probed, as the stack would for the packets that it sent.
	// Up to recheckSpread seconds more keep many neighbours from being probed at once.
	recheckInterval = 30 * time.Second
	recheckSpread   = 30
	// routeRest is the least pause between passes that routes cause, so that a
	// stream of BGP updates costs a bounded share of a core.
	routeRest = 10 * time.Millisecond
	// retriesEach is about how many sessions look for a lost route again in one solicitInterval.
	retriesEach = 256
)

// A watcher is the part of a platform.Watcher that a Table needs.
type watcher interface {
	Ready() <-chan struct{}
	Take() platform.Changes
	FollowRoutes(to []netip.Addr)
	Close()
}

// follow keeps routes current and reports their changes, until Stop.
func (t *Table) follow(watcher watcher) {
	defer watcher.Close()
	tick := time.NewTicker(solicitInterval)
	defer tick.Stop()
	var routesDue <-chan time.Time
	rest := routeRest
	ticks := 0
	for {
		select {
		case <-t.done:
			return
		case <-t.reports.Ready():
			t.report()
		case <-tick.C:
			ticks++
			t.forEach(func(e *Entry) {
				t.retryLocked(e, ticks)
				t.expireHoldLocked(e)
				t.solicitLocked(e)
				t.queueReportLocked(e)
			})
			t.retryDuplicates()
			if time.Since(t.host.LostAt()) < 2*solicitInterval {
				signal(t.routesDoubted) // in case the lookups so far have overtaken the flush
			}
		case <-routesDue:
			start := time.Now()
			t.refreshRouted(watcher)
			routesDue = nil
			rest = max(routeRest, 4*time.Since(start))
		case <-t.routesDoubted:
			if routesDue == nil {
				routesDue = time.After(rest)
			}
		case <-t.impatient.answered:
			t.forEach(t.refreshLocked) // any of them may have been left undecided
		case <-watcher.Ready():
			changes := watcher.Take()
			if changes.Routes {
				signal(t.routesDoubted)
			}
			t.apply(changes)
		}
	}
}

func (t *Table) apply(changes platform.Changes) {
	if changes.Links || changes.Addresses {
		t.refreshAffected(changes)
	}
	for _, key := range changes.Neighbors {
		t.mu.Lock()
		t.refreshNeighborLocked(key)
		t.mu.Unlock()
	}
}

func (t *Table) refreshNeighborLocked(key platform.NeighborKey) {
	for _, e := range slices.Collect(t.byNeighbor.all(key)) {
		t.refreshLocked(e)
	}
}

// forEach calls f for every session, under the lock. It lets go between them, so
// that a long pass does not hold up Program.
func (t *Table) forEach(f func(*Entry)) {
	for slot := 0; ; slot++ {
		t.mu.Lock()
		if slot >= len(t.slots) {
			t.mu.Unlock()
			return
		}
		if e := t.slots[slot]; e != nil {
			f(e)
		}
		t.mu.Unlock()
	}
}

func (t *Table) refreshLocked(e *Entry) {
	route := t.markRefusedLocked(t.resolveAgainLocked(e, e.Route()))
	if route == e.Route() {
		t.anchorLocked(e) // its hold may have ended
		return
	}
	s, err := t.engine.Installed(e)
	if err != nil {
		return // its engine has closed
	}
	if err := t.installLocked(e, s, route); err != nil {
		route.Fault = hal.Refused
		route.Detail = err.Error()
		_ = t.installLocked(e, s, route) // the report is what matters
	}
}

// retryLocked takes a session's turn at looking for a way that it has not found. What the kernel
// answers can change without any news.
func (t *Table) retryLocked(e *Entry, ticks int) {
	turns := 1 + len(t.entries)/retriesEach
	if e.state == wire.Up || e.Slot%turns != ticks%turns {
		return
	}
	route := e.Route()
	path := e.Addressing().Path
	gaveUpOnPeer := !path.Multihop && path.Interface != "" && route.NextHop.Via.IsValid()
	if gaveUpOnPeer {
		_ = t.impatient.Solicit(platform.NeighborKey{Link: route.Link, Addr: path.Peer}) // as good as no answer
	}
	if gaveUpOnPeer || route.usesRoutes && (route.Fault == hal.NoRoute || route.Fault == hal.NoAddress) {
		t.refreshLocked(e)
	}
}

func (t *Table) retryDuplicates() {
	t.mu.Lock()
	freed := t.keyFreed
	t.keyFreed = false
	t.mu.Unlock()
	if freed {
		t.forEach(func(e *Entry) {
			if e.Route().Fault == hal.Duplicate {
				t.refreshLocked(e)
			}
		})
	}
}

// solicitLocked prompts the kernel for the session's neighbour if that is unresolved
// or in doubt. Sessions that share one leave it to the first of them.
func (t *Table) solicitLocked(e *Entry) {
	key := e.Route().neighbor()
	if !key.Addr.IsValid() {
		return
	}
	_, resolved := t.host.Neighbor(key)
	if resolved && (e.state == wire.Up && !t.isOverdue(e) || e.solicitAt == 0) {
		e.solicitAt = after(solicitInterval)
		return
	}
	if t.byNeighbor.first(key) != e || resolved && pace.Now() < e.solicitAt {
		return
	}
	e.solicitAt = after(probeInterval)
	// The session's fault shows any other outcome.
	if err := t.impatient.Solicit(key); errors.Is(err, errBusy) && !resolved {
		t.refreshNeighborLocked(key) // the stack can resolve it without us
	}
}

// isOverdue reports whether a session's frames go to a neighbour that has not answered
// for long. They do not use its entry, so the kernel would never find it dead.
func (t *Table) isOverdue(e *Entry) bool {
	limit := recheckInterval + time.Duration(e.Slot%recheckSpread)*time.Second
	return e.Route().Framed && time.Since(t.host.Answered(e.Route().neighbor())) > limit
}

// queueReportLocked queues a session whose location is unreported. Sessions that
// were removed can fill the queue, and then the next tick tries again.
func (t *Table) queueReportLocked(e *Entry) {
	if e.unreported && !e.queued {
		e.queued = t.reports.Put(e)
	}
}

// report sends the latest location of each session whose location changed.
func (t *Table) report() {
	for _, e := range t.reports.Take() {
		t.mu.Lock()
		e.unreported = false
		e.queued = false
		id := e.ID
		location := t.locationLocked(e)
		live := t.entries[id] == e
		if live && location.Fault == hal.NoNeighbor {
			t.solicitLocked(e)
		}
		t.mu.Unlock()
		if !live {
			continue
		}
		select {
		case t.events <- hal.Event{Kind: hal.PathChanged, ID: id, Time: time.Now(), Location: &location}:
		case <-t.done:
			return
		}
	}
}
