package gnmi

import (
	"cmp"
	"context"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
)

// sendAll sends the present state, unless quiet, and then sync_response.
func (st *stream) sendAll(snap *snapshot, subscriptions []*subscription, quiet bool) error {
	if !quiet {
		st.lastReadingTime = snap.at
	}
	for _, sub := range subscriptions {
		var now reading
		st.inTurn(func() { now = snap.read(sub.all) })
		for _, t := range sub.timers {
			t.next = time.Now().Add(t.interval)
			if err := st.remember(t, now); err != nil {
				return err
			}
		}
		if !quiet {
			if err := st.sendChanges(sub.prefix, sub.all, snap.at, reading{}, now, true); err != nil {
				return err
			}
		}
	}
	return st.send(&gpb.SubscribeResponse{Response: &gpb.SubscribeResponse_SyncResponse{SyncResponse: true}})
}

// remember keeps what the next sample is compared with.
func (st *stream) remember(t *timer, r reading) error {
	before := len(t.last.rows)
	t.last = reading{}
	for _, row := range r.rows {
		if t.compares && t.sel.covers(row.table, row.keys) {
			t.last.rows = append(t.last.rows, row)
		}
	}
	if t.suppress {
		t.last.counters = r.counters
	}
	more := int64(len(t.last.rows) - before)
	st.rows += more
	total := st.remembered.Add(more)
	if total > maxRemembered && more > 0 {
		return errRemembered
	}
	return nil
}

// follow serves mode STREAM.
func (st *stream) follow(subscriptions []*subscription, updatesOnly bool) error {
	defer func() { st.remembered.Add(-st.rows) }()
	view, feed := st.manager.Watch()
	defer feed.Close()
	st.feed = feed
	snap := st.newSnapshot(view)
	if err := st.sendAll(snap, subscriptions, updatesOnly); err != nil {
		return err
	}
	requests := st.requests
	for {
		snap.at = time.Now()
		events, err := feed.Take()
		for i := 0; err == nil && i < len(events); i++ {
			err = st.sendEvent(snap, subscriptions, events[i])
		}
		next := time.Now().Add(time.Hour)
		for _, sub := range subscriptions {
			for _, t := range sub.timers {
				if err == nil && !time.Now().Before(t.next) {
					err = st.sendSample(snap, sub, t)
				}
				if t.next.Before(next) {
					next = t.next
				}
			}
		}
		if err != nil {
			return err
		}
		select {
		case <-st.ctx.Done():
			return context.Cause(st.ctx)
		case <-feed.Ready():
		case <-feed.Ended():
		case <-time.After(time.Until(next)):
		case _, open := <-requests:
			requests = nil
			if open {
				return status.Error(codes.InvalidArgument, "a stream takes no request after its subscription list")
			}
		}
	}
}

// sendEvent moves the snapshot on by one event, and sends what that changed.
func (st *stream) sendEvent(snap *snapshot, subscriptions []*subscription, event manager.Event) error {
	before := make([]reading, len(subscriptions))
	for i, sub := range subscriptions {
		if sub.onEvent != nil {
			before[i] = snap.affectedRows(event, event.Old, sub.onEvent)
		}
	}
	snap.apply(event)
	// The HAL's time for it may be just before a reading that did not show it yet.
	if event.Stamp.Before(st.lastReadingTime) {
		event.Stamp = st.lastReadingTime.Add(1)
	}
	for i, sub := range subscriptions {
		if sub.onEvent != nil {
			after := snap.affectedRows(event, event.New, sub.onEvent)
			err := st.sendChanges(sub.prefix, sub.onEvent, event.Stamp, before[i], after, false)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (st *stream) sendSample(snap *snapshot, sub *subscription, t *timer) error {
	var now reading
	st.inTurn(func() { now = snap.read(t.sel) })
	start := time.Now()
	at := time.Now()
	if t.sel.has(func(l *leaf) bool { return l.class != counter && l.class != polled && l.class != listKey }) {
		at = snap.at
		st.lastReadingTime = snap.at
	}
	err := cmp.Or(st.sendChanges(sub.prefix, t.sel, at, t.last, now, !t.suppress), st.remember(t, now))
	// A stream that cannot keep its pace rests as long as it worked.
	t.next = t.next.Add(t.interval)
	if t.next.Before(time.Now()) {
		t.next = time.Now().Add(min(time.Since(start), t.interval))
	}
	return err
}
