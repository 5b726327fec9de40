package ctl

import (
	"bufio"
	"context"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

const (
	stateUp   = api.State_STATE_UP
	stateDown = api.State_STATE_DOWN

	undecided = api.Verdict_VERDICT_UNDECIDED
	usable    = api.Verdict_VERDICT_USABLE
	failed    = api.Verdict_VERDICT_FAILED
	shutDown  = api.Verdict_VERDICT_SHUT_DOWN

	detectionTime = 600 * time.Millisecond
)

var errAway = status.Error(codes.Unavailable, "away")

// A fakeAgent stands in for the control API.
type fakeAgent struct {
	api.ControlClient
	// list gives each answer to ListSessions.
	list func(context.Context) ([]*api.Session, error)
	// watches has the stream of each call of WatchSessions.
	watches []*fakeStream[api.WatchSessionsResponse]
	// config and routes are the answers to ListConfig and ListRoutes.
	config *api.ListConfigResponse
	routes *api.ListRoutesResponse
	// width is that of the terminal which bfdctl has, if any.
	width int
	// request is the last that it got.
	request proto.Message
}

func agentWith(sessions ...*api.Session) *fakeAgent {
	return &fakeAgent{list: func(context.Context) ([]*api.Session, error) { return sessions, nil }}
}

// A fakeStream yields its messages, and then its error.
type fakeStream[M any] struct {
	grpc.ClientStream
	messages []*M
	err      error
}

func (s *fakeStream[M]) Recv() (*M, error) {
	if len(s.messages) == 0 {
		return nil, s.err
	}
	next := s.messages[0]
	s.messages = s.messages[1:]
	return next, nil
}

// ListSessions puts each session into a batch of its own.
func (a *fakeAgent) ListSessions(
	ctx context.Context, in *api.ListSessionsRequest, _ ...grpc.CallOption,
) (api.Control_ListSessionsClient, error) {
	a.request = in
	if err := ctx.Err(); err != nil {
		return nil, status.FromContextError(err).Err()
	}
	sessions, err := a.list(ctx)
	stream := &fakeStream[api.ListSessionsResponse]{err: io.EOF}
	if err != nil {
		stream.err = err
	}
	for _, s := range sessions {
		stream.messages = append(stream.messages, &api.ListSessionsResponse{Sessions: []*api.Session{s}})
	}
	return stream, nil
}

func (a *fakeAgent) WatchSessions(
	context.Context, *api.WatchSessionsRequest, ...grpc.CallOption,
) (api.Control_WatchSessionsClient, error) {
	next := a.watches[0]
	a.watches = a.watches[1:]
	return next, nil
}

func (a *fakeAgent) AddSession(
	_ context.Context, in *api.AddSessionRequest, _ ...grpc.CallOption,
) (*api.AddSessionResponse, error) {
	a.request = in
	return &api.AddSessionResponse{Name: "uplink"}, nil
}

func (a *fakeAgent) SetShutdown(
	_ context.Context, in *api.SetShutdownRequest, _ ...grpc.CallOption,
) (*api.SetShutdownResponse, error) {
	a.request = in
	return &api.SetShutdownResponse{Name: "uplink"}, nil
}

type outcome struct {
	status         int
	stdout, stderr string
	took           time.Duration
}

// run runs bfdctl against the fake, with a socket that does not exist.
func (a *fakeAgent) run(t *testing.T, args ...string) outcome {
	var stdout, stderr strings.Builder
	p := &program{screen: screen{out: bufio.NewWriter(&stdout), width: a.width}, stderr: &stderr}
	p.connect = func(socket string) (*client.Client, error) {
		c, err := client.New(socket)
		if err == nil {
			c.ControlClient = a
		}
		return c, err
	}
	root := p.root("test")
	root.SetArgs(append([]string{"--socket", filepath.Join(t.TempDir(), "s")}, args...))
	start := time.Now()
	exitStatus := p.execute(t.Context(), root)
	return outcome{exitStatus, stdout.String(), stderr.String(), time.Since(start)}
}

// session returns one that has been in its state for 90 s.
func session(state api.State, verdict api.Verdict) *api.Session {
	return &api.Session{
		Peer: "192.0.2.2", Local: "192.0.2.1", Interface: "eth0", Hal: "ebpf", Clients: []string{"static", "frr"},
		State: state, Verdict: verdict, Since: ago(90 * time.Second),
		LocalDiscriminator: 17, Configured: &api.Timers{Multiplier: 3},
		Protocol: &api.Protocol{
			Diagnostic:          "none",
			RemoteDiscriminator: 42,
			TxInterval:          durationpb.New(3300 * time.Microsecond),
			RxInterval:          durationpb.New(200 * time.Millisecond),
			DetectionTime:       durationpb.New(detectionTime),
		},
	}
}

func ago(d time.Duration) *timestamppb.Timestamp { return timestamppb.New(time.Now().Add(-d)) }
