package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
)

// Bulk replies are received whole and not decoded, since the client shares the
// machine with the agent.

func (b *bench) gnmi() error {
	w := sessions(10000, 50)
	read := b.row("gNMI at "+w.String()+": a full read by Get in JSON_IETF, Get in PROTO, and Subscribe ONCE", "< 1 s")
	peak := b.row("gNMI: peak memory during those reads", "bounded")
	change := b.row("gNMI: from Down to an ON_CHANGE subscriber", "median < 5 ms")
	sample := b.row("gNMI: ten subscribers sample everything every 10 s, one of them stuck", "held")
	return b.each(ours, w, func(t *trial) error {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
		defer cancel()
		if err := resetPeak(t.agent.PID()); err != nil {
			return err
		}
		var took [3]time.Duration
		for i, readAll := range []func(*grpc.ClientConn) error{
			func(conn *grpc.ClientConn) error { return get(ctx, conn, gpb.Encoding_JSON_IETF) },
			func(conn *grpc.ClientConn) error { return get(ctx, conn, gpb.Encoding_PROTO) },
			func(conn *grpc.ClientConn) error {
				return drain(ctx, conn, gpb.SubscriptionList_ONCE, 0, new(atomic.Int64))
			},
		} {
			start := time.Now()
			if err := t.connected(readAll); err != nil {
				return err
			}
			took[i] = time.Since(start)
		}
		read.set(t.name, fmt.Sprintf("%s, %s, %s", millis(took[0]), millis(took[1]), millis(took[2])),
			max(took[0], took[1], took[2]) < time.Second)
		peak.set(t.name, fmt.Sprintf("%.0f MB", megabytes(t.agent.PID(), "VmHWM:")), true)
		return errors.Join(t.connected(func(conn *grpc.ClientConn) error { return t.onChange(ctx, conn, change) }),
			t.sample(ctx, b.scaled(32), sample))
	})
}

func (t *trial) connected(use func(*grpc.ClientConn) error) error {
	conn, err := grpc.NewClient("unix:"+t.agent.Socket(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return err
	}
	defer conn.Close()
	return use(conn)
}

func get(ctx context.Context, conn *grpc.ClientConn, encoding gpb.Encoding) error {
	return conn.Invoke(ctx, gpb.GNMI_Get_FullMethodName, &gpb.GetRequest{Encoding: encoding}, &emptypb.Empty{})
}

func subscribe(
	ctx context.Context, conn *grpc.ClientConn, list *gpb.SubscriptionList,
) (gpb.GNMI_SubscribeClient, error) {
	stream, err := gpb.NewGNMIClient(conn).Subscribe(ctx)
	list.Encoding = gpb.Encoding_PROTO
	if err == nil {
		err = stream.Send(&gpb.SubscribeRequest{Request: &gpb.SubscribeRequest_Subscribe{Subscribe: list}})
	}
	return stream, err
}

// drain subscribes to everything, and starts to read after a delay.
func drain(
	ctx context.Context, conn *grpc.ClientConn, mode gpb.SubscriptionList_Mode,
	delay time.Duration, received *atomic.Int64,
) error {
	stream, err := subscribe(ctx, conn, &gpb.SubscriptionList{
		Mode: mode,
		Subscription: []*gpb.Subscription{
			{Mode: gpb.SubscriptionMode_SAMPLE, SampleInterval: uint64(10 * time.Second)},
		},
	})
	for time.Sleep(delay); err == nil; received.Add(1) {
		err = stream.RecvMsg(&emptypb.Empty{})
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (t *trial) onChange(ctx context.Context, conn *grpc.ClientConn, row *row) error {
	stream, err := subscribe(ctx, conn, &gpb.SubscriptionList{UpdatesOnly: true, Subscription: []*gpb.Subscription{{
		Mode: gpb.SubscriptionMode_ON_CHANGE,
		Path: &gpb.Path{Elem: []*gpb.PathElem{{Name: "..."}, {Name: "session-state"}}},
	}}})
	await := func(state string) time.Time {
		for err == nil {
			var response *gpb.SubscribeResponse
			response, err = stream.Recv()
			if append(response.GetUpdate().GetUpdate(), nil)[0].GetVal().GetStringVal() == state {
				break
			}
		}
		return time.Now()
	}
	await("") // the sync_response
	var delays []time.Duration
	for range 9 {
		err = errors.Join(err, t.far.Cut(1))
		told := await("DOWN")
		time.Sleep(t.interval)
		_, failed := t.far.Failure(0)
		delays = append(delays, told.Sub(failed))
		err = errors.Join(err, t.far.Cut(0))
		await("UP")
		time.Sleep(3 * t.interval)
	}
	row.set(t.name, millis(median(delays)), median(delays) < 5*time.Millisecond)
	return err
}

func (t *trial) sample(ctx context.Context, d time.Duration, row *row) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var readers sync.WaitGroup
	var received atomic.Int64
	errs := make([]error, 10)
	o := t.watch(func() {
		for i := range errs {
			delay := map[int]time.Duration{0: d - time.Second}[i]
			readers.Go(func() {
				errs[i] = t.connected(func(conn *grpc.ClientConn) error {
					return drain(ctx, conn, gpb.SubscriptionList_STREAM, delay, &received)
				})
			})
		}
		time.Sleep(d)
	})
	cancel()
	readers.Wait()
	for _, err := range errs[1:] {
		if status.Code(err) != codes.Canceled {
			return fmt.Errorf("a subscriber that reads was cut off: %w", err)
		}
	}
	stuck := "is still there"
	if status.Code(errs[0]) == codes.ResourceExhausted {
		stuck = "was cut off"
	}
	row.set(t.name, fmt.Sprintf("%v; %s notifications; the stuck one %s", o, thousands(int(received.Load())), stuck),
		o.held)
	return nil
}
