package gnmi

import (
	"context"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
)

// sendAll sends the present state, unless quiet, and then sync_response.
func (st *stream) sendAll(w *world, subscriptions []*subscription, quiet bool) error {
	for _, sub := range subscriptions {
		var now reading
		st.inTurn(func() { now = w.read(sub.all) })
		for _, t := range sub.timers {
			t.next = time.Now().Add(t.interval)
			t.remember(now)
		}
		if !quiet {
			if err := st.sendChanges(sub.prefix, sub.all, time.Now(), reading{}, now, true); err != nil {
				return err
			}
		}
	}
	return st.send(&gpb.SubscribeResponse{Response: &gpb.SubscribeResponse_SyncResponse{SyncResponse: true}})
}

// remember keeps what the next sample is compared with.
func (t *timer) remember(r reading) {
	t.last = reading{}
	for _, row := range r.rows {
		if t.sel.covers(row.table, row.keys) {
			t.last.rows = append(t.last.rows, row)
		}
	}
	if t.suppress {
		t.last.counters = r.counters
	}
}

// follow serves mode STREAM.
func (st *stream) follow(subscriptions []*subscription, updatesOnly bool) error {
	view, feed := st.manager.Watch()
	defer feed.Close()
	st.feed = feed
	w := st.newWorld(view)
	if err := st.sendAll(w, subscriptions, updatesOnly); err != nil {
		return err
	}
	for requests := st.requests; ; {
		events, err := feed.Take()
		for i := 0; err == nil && i < len(events); i++ {
			err = st.sendEvent(w, subscriptions, events[i])
		}
		next := time.Now().Add(time.Hour)
		for _, sub := range subscriptions {
			for _, t := range sub.timers {
				if err == nil && !time.Now().Before(t.next) {
					err = st.sendSample(w, sub, t)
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
			if requests = nil; open {
				return status.Error(codes.InvalidArgument, "a stream takes no request after its subscription list")
			}
		}
	}
}

// sendEvent moves the world on by one event, and sends what that changed.
func (st *stream) sendEvent(w *world, subscriptions []*subscription, event manager.Event) error {
	before := make([]reading, len(subscriptions))
	for i, sub := range subscriptions {
		if sub.evented != nil {
			before[i] = w.near(event, event.Old, sub.evented)
		}
	}
	w.apply(event)
	for i, sub := range subscriptions {
		if sub.evented != nil {
			if err := st.sendChanges(sub.prefix, sub.evented, event.Time, before[i], w.near(event, event.New, sub.evented), false); err != nil {
				return err
			}
		}
	}
	return nil
}

func (st *stream) sendSample(w *world, sub *subscription, t *timer) error {
	var now reading
	st.inTurn(func() { now = w.read(t.sel) })
	start, last := time.Now(), t.last
	if sub.evented != nil && !t.suppress {
		last = reading{} // events have sent the deletes
	}
	err := st.sendChanges(sub.prefix, t.sel, start, last, now, !t.suppress)
	t.remember(now)
	// A stream that cannot keep its pace rests as long as it worked.
	if t.next = t.next.Add(t.interval); t.next.Before(time.Now()) {
		t.next = time.Now().Add(min(time.Since(start), t.interval))
	}
	return err
}
