package gnmi

import (
	"context"
	"slices"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

const (
	// stuckAfter is how long a client may take nothing before it is cut off.
	stuckAfter = 15 * time.Second
	// rowsPerTurn is how many rows are encoded before others get a turn. It is
	// also how many messages wait for a client.
	rowsPerTurn = 64
)

var errStuck = status.Errorf(codes.ResourceExhausted, "the subscriber has read nothing for %v, and is cut off",
	stuckAfter)

// A stream is one Subscribe call. gRPC's Send and Recv block until the call ends,
// so each has a goroutine, and the call's own stays free to end it.
type stream struct {
	*Server
	ctx      context.Context
	cancel   context.CancelCauseFunc
	encoding gpb.Encoding
	feed     *manager.Feed // nil unless in mode STREAM

	requests chan *gpb.SubscribeRequest // closed at the client's last
	// outbox is no backlog: a full one makes the call wait for its client.
	outbox chan *gpb.SubscribeResponse
	sent   chan struct{} // closed when all of a closed outbox is sent

	lastReadingTime time.Time // of the last reading that was sent
	rows            int64     // how many its timers remember

	old, now   record
	head, body []byte
}

func newStream(s *Server, rpcStream gpb.GNMI_SubscribeServer) *stream {
	st := &stream{
		Server:   s,
		requests: make(chan *gpb.SubscribeRequest),
		outbox:   make(chan *gpb.SubscribeResponse, rowsPerTurn),
		sent:     make(chan struct{}),
	}
	st.ctx, st.cancel = context.WithCancelCause(rpcStream.Context())
	go func() {
		defer close(st.requests)
		for {
			in, err := rpcStream.Recv()
			if err != nil {
				return
			}
			select {
			case st.requests <- in:
			case <-st.ctx.Done():
				return
			}
		}
	}()
	go func() {
		defer close(st.sent)
		for {
			select {
			case <-st.ctx.Done():
				return
			case response, open := <-st.outbox:
				if !open {
					return
				}
				if err := rpcStream.Send(response); err != nil {
					st.cancel(err)
				}
			}
		}
	}()
	return st
}

func (st *stream) send(response *gpb.SubscribeResponse) error {
	select {
	case st.outbox <- response:
		return nil
	default:
	}
	var ended <-chan struct{}
	if st.feed != nil {
		ended = st.feed.Ended()
	}
	select {
	case st.outbox <- response:
		return nil
	case <-st.ctx.Done():
		return context.Cause(st.ctx)
	case <-time.After(stuckAfter):
		return errStuck
	case <-ended:
		_, err := st.feed.Take()
		return err
	}
}

// drain waits until all is sent. Nothing may be sent after it.
func (st *stream) drain() error {
	close(st.outbox)
	select {
	case <-st.sent:
		return context.Cause(st.ctx)
	case <-time.After(stuckAfter):
		return errStuck
	}
}

// sendChanges sends the difference between two readings, one notification for
// each row. With everything, leaves that are the same are sent too.
func (st *stream) sendChanges(
	prefix []byte, sel selection, at time.Time, before, after reading, everything bool,
) error {
	old := before.rows
	now := after.rows
	var responses []*gpb.SubscribeResponse
	encode := func() {
		for n := 0; n < rowsPerTurn && len(old)+len(now) > 0; n++ {
			var order int
			switch {
			case len(old) == 0:
				order = 1
			case len(now) == 0:
				order = -1
			default:
				order = st.compare(old[0], now[0])
			}
			var from, to *record
			if order <= 0 {
				from = st.load(&st.old, old[0], before.counters)
				old = old[1:]
			}
			if order >= 0 {
				to = st.load(&st.now, now[0], after.counters)
				now = now[1:]
			}
			if response := st.notification(prefix, sel, at, from, to, everything); response != nil {
				responses = append(responses, response)
			}
		}
	}
	// A single event does not wait behind others' bulk work.
	bulk := len(old)+len(now) > rowsPerTurn
	for len(old)+len(now) > 0 {
		responses = responses[:0]
		if bulk {
			st.inTurn(encode)
		} else {
			encode()
		}
		for _, response := range responses {
			if err := st.send(response); err != nil {
				return err
			}
		}
	}
	return nil
}

// notification returns how a row changed, or nil. From is nil for a new row, and
// to for one that is gone.
func (st *stream) notification(
	prefix []byte, sel selection, at time.Time, from, to *record, everything bool,
) *gpb.SubscribeResponse {
	st.head = append(st.head[:0], prefix...)
	st.body = st.body[:0]
	if to == nil {
		st.appendDeletes(sel[from.table.order], from)
	} else {
		st.head = appendElems(st.head, to.table.steps, to.keys)
		st.appendUpdates(sel[to.table.order], from, to, everything)
	}
	if len(st.body) == 0 {
		return nil
	}
	b, start := beginField(make([]byte, 0, len(st.head)+len(st.body)+32), responseNotification)
	b = appendVarint(b, notificationTimestamp, uint64(at.UnixNano()))
	if len(st.head) > 0 {
		b = appendBytes(b, notificationPrefix, st.head)
	}
	return rpc.Encoded(&gpb.SubscribeResponse{}, endField(append(b, st.body...), start))
}

func (st *stream) appendUpdates(picks []pick, from, to *record, everything bool) {
	for i := range picks {
		p := &picks[i]
		if !p.covers(to.keys) {
			continue
		}
		var was value
		is := p.get(to)
		if from != nil && (!everything || is.kind == absent) {
			was = p.get(from)
		}
		switch {
		case is.kind != absent && is != was:
			st.body = appendUpdate(st.body, nil, p.tail, is, st.encoding)
		case is.kind == absent && was.kind != absent:
			st.body = appendBytes(st.body, notificationDelete, p.tail)
		}
	}
}

// appendDeletes deletes a row, or as much of it as was subscribed to.
func (st *stream) appendDeletes(picks []pick, gone *record) {
	var last []step
	for _, p := range picks {
		if steps := p.steps[:max(p.depth, len(gone.table.steps))]; p.covers(gone.keys) && !slices.Equal(steps, last) {
			st.body = appendBytes(st.body, notificationDelete, appendElems(nil, steps, gone.keys))
			last = steps
		}
	}
}
