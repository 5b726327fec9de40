package gnmi

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	onChange = gpb.SubscriptionMode_ON_CHANGE
	sample   = gpb.SubscriptionMode_SAMPLE
)

func (r *rig) open(list *gpb.SubscriptionList) gpb.GNMI_SubscribeClient {
	stream, err := r.client.Subscribe(r.Context())
	labtest.Must(r, err)
	list.Encoding = gpb.Encoding_PROTO
	request := &gpb.SubscribeRequest{Request: &gpb.SubscribeRequest_Subscribe{Subscribe: list}}
	_ = stream.Send(request) // Recv has the error
	return stream
}

type subscriber struct {
	*rig
	stream gpb.GNMI_SubscribeClient
	lines  chan string
	stamps chan int64
}

func (r *rig) subscribe(list *gpb.SubscriptionList, paths ...*gpb.Subscription) *subscriber {
	list.Subscription = paths
	s := &subscriber{r, r.open(list), make(chan string, 1<<14), make(chan int64, 1<<14)}
	go func() {
		for {
			response, err := s.stream.Recv()
			switch {
			case errors.Is(err, io.EOF):
				s.lines <- "end"
				return
			case err != nil:
				s.lines <- status.Code(err).String()
				return
			case response.GetSyncResponse():
				s.lines <- "sync"
			}
			for _, line := range flatten(response.GetUpdate()) {
				s.lines <- strings.TrimPrefix(line, stateA+"=")
				s.stamps <- response.GetUpdate().GetTimestamp()
			}
		}
	}()
	return s
}

// expect lets time pass, and compares all that has come since the last call.
func (s *subscriber) expect(after time.Duration, want ...string) {
	s.Helper()
	time.Sleep(after)
	synctest.Wait()
	var got []string
	for len(s.lines) > 0 {
		got = append(got, <-s.lines)
	}
	if !slices.Equal(got, want) {
		s.Errorf("got %q, want %q", got, want)
	}
}

func TestOnceAndPoll(t *testing.T) {
	run(t, func(r *rig) {
		state := &gpb.Subscription{Path: path(stateA)}
		once := r.subscribe(&gpb.SubscriptionList{Mode: gpb.SubscriptionList_ONCE}, state)
		once.expect(0, "DOWN", "sync", "end")
		quiet := r.subscribe(&gpb.SubscriptionList{Mode: gpb.SubscriptionList_ONCE, UpdatesOnly: true}, state)
		quiet.expect(0, "sync", "end")
		s := r.subscribe(&gpb.SubscriptionList{Mode: gpb.SubscriptionList_POLL}, &gpb.Subscription{Path: path(stateA)})
		s.expect(0, "DOWN", "sync")
		r.hear(wire.Init)
		s.expect(time.Hour)
		labtest.Must(t, s.stream.Send(&gpb.SubscribeRequest{Request: &gpb.SubscribeRequest_Poll{Poll: &gpb.Poll{}}}))
		s.expect(0, "UP", "sync")
	})
}

func TestOnChangeMissesNothing(t *testing.T) {
	run(t, func(r *rig) {
		s := r.subscribe(&gpb.SubscriptionList{UpdatesOnly: true},
			&gpb.Subscription{Path: path("/bfd/.../session-state"), Mode: onChange})
		s.expect(time.Hour, "sync")
		r.hear(slices.Repeat([]wire.State{wire.Down, wire.Up, wire.Up, wire.Down}, 200)...)
		happened := time.Now()
		s.expect(time.Hour, slices.Repeat([]string{"INIT", "UP", "DOWN"}, 200)...)
		if stamp := <-s.stamps; stamp != happened.UnixNano() {
			t.Errorf("a change at %v is stamped %v", happened, time.Unix(0, stamp))
		}
	})
}

func TestWhatIsAbsentIsWatchedAndDeleted(t *testing.T) {
	run(t, func(r *rig) {
		const leaf = "/bfd/interfaces/interface[id=eth7]/peers/peer[local-discriminator=3]/state/remote-address"
		s := r.subscribe(&gpb.SubscriptionList{}, &gpb.Subscription{Path: path(leaf)})
		sampler := r.subscribe(&gpb.SubscriptionList{},
			&gpb.Subscription{Path: path(leaf), Mode: sample, SampleInterval: uint64(time.Minute)})
		counter := strings.Replace(leaf, "remote-address", "dropped-packets", 1)
		counting := r.subscribe(&gpb.SubscriptionList{},
			&gpb.Subscription{Path: path(counter), SampleInterval: uint64(time.Minute)})
		s.expect(0, "sync")
		r.set(&gpb.SetRequest{
			Update: update(sessionC+"/config",
				`{"remote-address": "192.0.2.3", "interface": "eth7", "local-discriminator": 3}`),
		})
		s.expect(time.Minute, leaf+"=192.0.2.3")
		r.set(&gpb.SetRequest{Delete: []*gpb.Path{path(sessionC)}})
		s.expect(time.Minute, "-"+leaf)
		sampler.expect(time.Hour, "sync", leaf+"=192.0.2.3", "-"+leaf)
		counting.expect(0, "sync", counter+"=uint_val:0", "-"+counter)
	})
}

func TestTimestampsNeverGoBack(t *testing.T) {
	run(t, func(r *rig) {
		s := r.subscribe(&gpb.SubscriptionList{}, &gpb.Subscription{Path: path(stateA)})
		s.expect(0, "DOWN", "sync")
		r.fake.Raise(hal.Event{
			Kind:   hal.Received,
			ID:     1,
			Time:   time.Now().Add(-time.Millisecond),
			Packet: wire.Packet{State: wire.Init, DetectMult: 3, MyDiscriminator: 9},
		})
		s.expect(0, "UP")
		state := <-s.stamps
		change := <-s.stamps
		if change <= state {
			t.Error("the change is stamped before the state that it follows")
		}
	})
}

func TestSamplesAndHeartbeats(t *testing.T) {
	run(t, func(r *rig) {
		const second = uint64(time.Second)
		watch := func(s *gpb.Subscription) *subscriber {
			s.Path = path(stateA)
			return r.subscribe(&gpb.SubscriptionList{}, s)
		}
		sampled := watch(&gpb.Subscription{Mode: sample, SampleInterval: second})
		sampled.expect(2*time.Second, "DOWN", "sync", "DOWN", "DOWN")
		watch(&gpb.Subscription{Mode: sample, SampleInterval: 1}).expect(0, "InvalidArgument")
		beating := watch(&gpb.Subscription{Mode: onChange, HeartbeatInterval: 5 * second})
		beating.expect(9*time.Second, "DOWN", "sync", "DOWN")
		quiet := watch(&gpb.Subscription{
			Mode: sample, SampleInterval: 2 * second, SuppressRedundant: true, HeartbeatInterval: 9 * second,
		})
		quiet.expect(5*time.Second, "DOWN", "sync")
		r.hear(wire.Init)
		quiet.expect(3*time.Second, "UP")
		quiet.expect(time.Second, "UP")

		// TARGET_DEFINED samples the counters, and sends the rest as it changes.
		const counter = peerA + "/state/async/received-packets"
		s := r.subscribe(&gpb.SubscriptionList{UpdatesOnly: true}, &gpb.Subscription{Path: path(stateA)},
			&gpb.Subscription{Path: path(counter)})
		s.expect(0, "sync")
		r.hear(wire.Down)
		s.expect(counterInterval, "DOWN", counter+"=uint_val:0")
	})
}

func TestAStuckSubscriberIsCutOff(t *testing.T) {
	run(t, func(r *rig) {
		stuck := r.open(&gpb.SubscriptionList{Subscription: []*gpb.Subscription{{Mode: onChange}}})
		s := r.subscribe(&gpb.SubscriptionList{}, &gpb.Subscription{Path: path(stateA)})
		s.expect(0, "DOWN", "sync")
		r.hear(slices.Repeat([]wire.State{wire.Init, wire.Down}, 1000)...)
		s.expect(0, slices.Repeat([]string{"UP", "DOWN"}, 1000)...)
		time.Sleep(stuckAfter + time.Second)
		var err error
		for err == nil {
			_, err = stuck.Recv()
		}
		if status.Code(err) != codes.ResourceExhausted || !strings.Contains(err.Error(), "has read nothing") {
			t.Errorf("got %v", err)
		}
	})
}

func TestSubscriptionsAreLimited(t *testing.T) {
	run(t, func(r *rig) {
		r.subscribe(&gpb.SubscriptionList{}).expect(0, "InvalidArgument")
		for range maxStreams {
			r.subscribe(&gpb.SubscriptionList{}, &gpb.Subscription{Path: path(stateA)}).expect(0, "DOWN", "sync")
		}
		r.subscribe(&gpb.SubscriptionList{}, &gpb.Subscription{Path: path(stateA)}).expect(0, "ResourceExhausted")
	})
}

func TestALeafsTimesNeverGoBack(t *testing.T) {
	run(t, func(r *rig) {
		s := r.subscribe(&gpb.SubscriptionList{UpdatesOnly: true},
			&gpb.Subscription{Path: path(stateA), Mode: onChange})
		s.expect(time.Minute, "sync")
		r.hear(wire.Init)
		r.fake.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: 1, Time: time.Now().Add(-time.Second)})
		s.expect(0, "UP", "DOWN")
		if up, down := <-s.stamps, <-s.stamps; down <= up {
			r.Errorf("DOWN is dated %v before UP", time.Duration(up-down))
		}
	})
}
