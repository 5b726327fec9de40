package gnmi

import (
	"context"
	"math"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

const (
	minInterval = 100 * time.Millisecond // of samples and heartbeats
	// counterInterval is how often TARGET_DEFINED samples counters.
	counterInterval = 10 * time.Second
	// pollInterval is how often ON_CHANGE looks at what raises no events.
	pollInterval = time.Second
)

// A subscription is one path of a stream.
type subscription struct {
	prefix  []byte // the origin and target
	all     selection
	onEvent selection // sent as events change it; may be nil
	timers  []*timer
}

// A timer sends a selection at intervals.
type timer struct {
	sel      selection
	interval time.Duration
	next     time.Time
	// With suppress, only what differs from the last reading is sent.
	suppress bool
	// compares is set if the last reading is kept: for that, or for deletes that no event sends.
	compares bool
	last     reading
}

// Subscribe implements the RPC.
func (s *Server) Subscribe(rpcStream gpb.GNMI_SubscribeServer) error {
	release, err := rpc.Admit(&s.streams, maxStreams, "subscriptions")
	if err != nil {
		return err
	}
	defer release()
	st := newStream(s, rpcStream)
	defer st.cancel(nil)
	var in *gpb.SubscribeRequest
	select {
	case in = <-st.requests:
	case <-time.After(stuckAfter):
	}
	list := in.GetSubscribe()
	level, err := depthLevel(in.GetExtension())
	if err != nil {
		return err
	}
	subscriptions, err := s.parseSubscriptions(list, level)
	if err != nil {
		return err
	}
	st.encoding = list.GetEncoding()
	if list.GetMode() == gpb.SubscriptionList_STREAM {
		return rpc.Status(st.follow(subscriptions, list.GetUpdatesOnly()))
	}
	for {
		if err := st.sendAll(s.newSnapshot(s.manager.View()), subscriptions, list.GetUpdatesOnly()); err != nil {
			return rpc.Status(err)
		}
		if list.GetMode() == gpb.SubscriptionList_ONCE {
			return rpc.Status(st.drain())
		}
		select {
		case <-st.ctx.Done():
			return rpc.Status(context.Cause(st.ctx))
		case in, open := <-st.requests:
			if !open {
				return rpc.Status(st.drain())
			}
			if in.GetPoll() == nil {
				return status.Error(codes.InvalidArgument, "only Poll may follow the subscription list")
			}
		}
	}
}

func (s *Server) parseSubscriptions(list *gpb.SubscriptionList, level uint32) ([]*subscription, error) {
	allowed, err := inModels(list.GetUseModels())
	switch n := len(list.GetSubscription()); {
	case n == 0:
		return nil, status.Error(codes.InvalidArgument, "the first request must be a subscription list with a path")
	case n > maxPaths:
		return nil, status.Errorf(codes.ResourceExhausted, "a subscription list may have up to %d paths", maxPaths)
	case list.GetMode() < gpb.SubscriptionList_STREAM || list.GetMode() > gpb.SubscriptionList_POLL:
		return nil, status.Errorf(codes.InvalidArgument, "there is no mode %d", list.GetMode())
	case err != nil:
		return nil, err
	}
	if err := checkEncoding(list.GetEncoding()); err != nil {
		return nil, err
	}
	var all []*subscription
	for _, in := range list.GetSubscription() {
		p, err := parsePattern(list.GetPrefix(), in.GetPath())
		if err != nil {
			return nil, err
		}
		sel, err := s.selectLeaves(p)
		if err != nil {
			return nil, err
		}
		sel = sel.filter(allowed).within(level)
		sub := &subscription{prefix: prefixFields(p.origin, list.GetPrefix().GetTarget()), all: sel}
		if list.GetMode() == gpb.SubscriptionList_STREAM {
			if err := s.plan(sub, in); err != nil {
				return nil, err
			}
		}
		all = append(all, sub)
	}
	return all, nil
}

// plan decides, leaf by leaf, how a path of a stream is kept current.
func (s *Server) plan(sub *subscription, in *gpb.Subscription) error {
	sample := time.Duration(min(in.GetSampleInterval(), math.MaxInt64/2))
	heartbeat := time.Duration(min(in.GetHeartbeatInterval(), math.MaxInt64/2))
	if sample != 0 && sample < minInterval && in.GetMode() != gpb.SubscriptionMode_ON_CHANGE ||
		heartbeat != 0 && heartbeat < minInterval {
		return status.Errorf(codes.InvalidArgument,
			"the shortest sample or heartbeat interval is %v, and they are given in nanoseconds", minInterval)
	}
	every := func(interval time.Duration, sel selection, suppress bool) {
		if interval != 0 && sel.has(func(*leaf) bool { return true }) {
			sub.timers = append(sub.timers, &timer{
				sel: sel, interval: interval, suppress: suppress, compares: suppress || sub.onEvent == nil,
			})
		}
	}
	isPolled := func(l *leaf) bool { return l.class != counter && (l.table == s.backends || l.table == s.drops) }
	counters := sub.all.filter(func(l *leaf) bool { return l.class == counter })

	onEvent := func(l *leaf) bool { return l.class != counter && !isPolled(l) }
	if in.GetMode() != gpb.SubscriptionMode_SAMPLE && sub.all.has(onEvent) {
		sub.onEvent = sub.all.filter(onEvent)
	}

	switch in.GetMode() {
	case gpb.SubscriptionMode_SAMPLE:
		every(max(sample, minInterval), sub.all, in.GetSuppressRedundant())
		if in.GetSuppressRedundant() {
			every(heartbeat, sub.all, false)
		}
		return nil
	case gpb.SubscriptionMode_TARGET_DEFINED:
		if sample == 0 {
			sample = counterInterval
		}
		every(sample, counters, in.GetSuppressRedundant())
	case gpb.SubscriptionMode_ON_CHANGE:
		// Counters beside other leaves would drown them, so there they come
		// only with the first update and with heartbeats.
		if !sub.all.has(func(l *leaf) bool { return l.class != counter }) {
			every(pollInterval, counters, true)
		}
	default:
		return status.Errorf(codes.InvalidArgument, "there is no subscription mode %d", in.GetMode())
	}
	every(pollInterval, sub.all.filter(isPolled), true)
	every(heartbeat, sub.all, false)
	return nil
}
