package control

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/recorder"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/static"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const file = `dynamic-discriminators: {min: 9000, max: 9001}
sessions: [{name: first, peer: 10.0.0.2}]`

// A rig is the server in a simulated world with three gateways, and a real gRPC client.
type rig struct {
	*testing.T
	api.ControlClient
	operatorapi.OperatorClient
	world   *simtest.World
	manager *manager.Manager
	dir     string // the state directory
}

func run(t *testing.T, test func(*rig)) { runWith(t, file, test) }

func runWith(t *testing.T, file string, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		c, err := config.Parse("f.yaml", []byte(file))
		labtest.Must(t, err)
		log := slog.New(slog.DiscardHandler)
		r := &rig{T: t, world: simtest.New(t, 3)}
		hold := r.world.Attach()
		r.manager = manager.New(hold, c, log)
		sessions := static.New(r.manager)
		open := func(changed func(platform.RouteKey)) (track.Router, error) { return hold.OpenRouter(changed), nil }
		tracker, err := track.New(r.manager, r.world, open, log)
		labtest.Must(t, err)
		r.dir = t.TempDir()
		recent := &health.Recent{}
		size := func() int64 { return c.JournalSize }
		j := journal.Open(journal.Options{Dir: journal.DirIn(r.dir), Size: size, Observe: recent.Observe, Log: log})
		defer j.Close()
		recording := recorder.Start(j, r.manager, tracker.Moves())
		defer recording.Close()
		defer tracker.Close(false)
		hold.FollowHost(tracker.HostChanged)
		s := store.Open(r.dir, c, log)
		s.Follow(func(c *config.Config) {
			r.manager.Atomically(func() {
				r.manager.Configure(c)
				sessions.Configure(c)
				tracker.Configure(c)
			})
		})
		r.manager.Start()
		defer r.manager.Stop(false)

		listener := bufconn.Listen(1 << 16)
		server := rpc.NewServer(99)
		Register(server, Parts{
			Manager: r.manager, Store: s, Tracker: tracker, Version: "1.2", Journal: j, Flush: recording.Flush,
			Health: &health.Checker{Manager: r.manager, Tracker: tracker, Recent: recent},
			Reload: func(string) (Reloaded, error) { return Reloaded{}, errors.New("f.yaml:1: bad") },
		})
		go func() { _ = server.Serve(listener) }()
		defer server.Stop()
		dial := func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }
		conn, err := grpc.NewClient("passthrough:///test",
			grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithContextDialer(dial))
		labtest.Must(t, err)
		defer conn.Close()
		r.ControlClient = api.NewControlClient(conn)
		r.OperatorClient = operatorapi.NewOperatorClient(conn)
		simtest.Pass(3 * time.Second)
		test(r)
	})
}

func (r *rig) list(selector *api.Selector) []*api.Session {
	stream, err := r.ListSessions(r.Context(), &api.ListSessionsRequest{Selector: selector})
	labtest.Must(r, err)
	batch, _ := stream.Recv() // which ends at once if there are none
	return batch.GetSessions()
}

func (r *rig) expectError(err error, code codes.Code, text string) {
	r.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), text) {
		r.Errorf("got %v, want %v with %q", err, code, text)
	}
}

func TestSelectors(t *testing.T) {
	run(t, func(r *rig) {
		for selector, want := range map[*api.Selector]int{
			{}: 1, {Peer: "first"}: 1, {Peer: "::ffff:10.0.0.2"}: 1, {Interface: "eth0", Vrf: "default"}: 1,
			{Local: "10.0.0.1"}: 1, {Peer: "second"}: 0, {Peer: "10.0.0.2", Interface: "eth1"}: 0, {Vrf: "red"}: 0,
		} {
			if got := len(r.list(selector)); got != want {
				r.Errorf("%v picks %d sessions", selector, got)
			}
		}
	})
}

func TestChangesAreInEffectWhenTheCallReturns(t *testing.T) {
	run(t, func(r *rig) {
		second := &api.Selector{Peer: "10.0.1.2"}
		add := &api.AddSessionRequest{Settings: map[string]string{"peer": "10.0.1.2"}}
		_, err := r.AddSession(r.Context(), add)
		labtest.Must(r, err)
		_, err = r.AddSession(r.Context(), add)
		r.expectError(err, codes.AlreadyExists, "10.0.1.2")
		_, err = r.SetShutdown(r.Context(), &api.SetShutdownRequest{Selector: second, Shutdown: true})
		if s := r.list(second)[0]; err != nil || s.GetVerdict() != api.Verdict_VERDICT_SHUT_DOWN {
			r.Errorf("got %v and %v", s, err)
		}
		_, err = r.DeleteSession(r.Context(), &api.DeleteSessionRequest{Selector: second})
		if err != nil || len(r.list(second)) != 0 {
			r.Errorf("deleting gives %v", err)
		}
		_, err = r.DeleteSession(r.Context(), &api.DeleteSessionRequest{Selector: second})
		r.expectError(err, codes.NotFound, "10.0.1.2")
		_, err = r.DeleteSession(r.Context(), &api.DeleteSessionRequest{Selector: &api.Selector{Peer: "first"}})
		r.expectError(err, codes.FailedPrecondition, "f.yaml")
		_, err = r.Reload(r.Context(), &api.ReloadRequest{})
		r.expectError(err, codes.FailedPrecondition, "f.yaml:1: bad")
	})
}

func TestAWatchGetsEachChangeWithItsReason(t *testing.T) {
	run(t, func(r *rig) {
		stream, err := r.WatchSessions(r.Context(), &api.WatchSessionsRequest{})
		labtest.Must(r, err)
		_, err = stream.Header()
		labtest.Must(r, err)
		r.world.Set(0, simtest.Condition{Cut: true})
		response, err := stream.Recv()
		labtest.Must(r, err)
		change := response.GetChanges()[0]
		if change.GetTransition().GetTo() != api.State_STATE_DOWN || change.GetSession().GetFailures() != 1 ||
			!strings.Contains(change.GetTransition().GetReason(), "detection time of 600ms") {
			r.Errorf("got %v", change)
		}
	})
}

func TestARequestedSessionHasItsOwnVerdictAndGrace(t *testing.T) {
	run(t, func(r *rig) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		stream, err := r.RequestSession(ctx, &api.RequestSessionRequest{
			Peer: "10.0.1.2", HoldDown: durationpb.New(time.Minute), Grace: durationpb.New(time.Hour),
		})
		labtest.Must(r, err)
		await := func(want api.Verdict) {
			for {
				response, err := stream.Recv()
				labtest.Must(r, err)
				if response.GetSession().GetVerdict() == want {
					return
				}
			}
		}
		await(api.Verdict_VERDICT_USABLE)
		r.world.Set(1, simtest.Condition{Cut: true})
		await(api.Verdict_VERDICT_FAILED)
		r.world.Set(1, simtest.Condition{})
		healed := time.Now()
		await(api.Verdict_VERDICT_USABLE)
		if time.Since(healed) < time.Minute {
			r.Errorf("it was usable again after %v", time.Since(healed))
		}
		cancel()
		for _, want := range []int{2, 1} {
			simtest.Pass(59 * time.Minute)
			if got := len(r.list(nil)); got != want {
				r.Errorf("there are %d sessions, want %d", got, want)
			}
		}
	})
}

func TestARequestThatCannotBeMetSaysWhy(t *testing.T) {
	run(t, func(r *rig) {
		ask := func(request *api.RequestSessionRequest) error {
			stream, err := r.RequestSession(r.Context(), request)
			labtest.Must(r, err)
			_, err = stream.Recv()
			return err
		}
		r.expectError(ask(&api.RequestSessionRequest{Peer: "x"}), codes.InvalidArgument, "peer")
		r.expectError(ask(&api.RequestSessionRequest{Peer: "10.0.1.2", Protocol: "x"}), codes.InvalidArgument, "BGP")
		labtest.Must(r, ask(&api.RequestSessionRequest{Peer: "10.0.1.2"}))
		r.expectError(ask(&api.RequestSessionRequest{Peer: "10.0.2.2"}), codes.ResourceExhausted, "discriminators")
		synctest.Wait()
		if err := r.manager.Problem(); err != nil {
			r.Errorf("the refused request has left %v", err)
		}
	})
}
