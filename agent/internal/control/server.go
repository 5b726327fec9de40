// Package control serves the control API. Each call runs on its own goroutine
// and keeps no state beyond it.
package control

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/explain"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
)

const (
	listBatch = 256
	// listMessage keeps most responses within 32 KiB. For a larger one gRPC takes a buffer of 1 MiB.
	listMessage = 32
	maxWatches  = 64
)

// Parts are those of the agent that the calls read and change.
type Parts struct {
	Manager *manager.Manager
	Store   *store.Store
	Tracker *track.Tracker
	Health  *health.Checker
	Version string

	Journal *journal.Journal
	// Flush waits until the journal's files have all that has happened.
	Flush func(context.Context)
	// Reload reads the configuration file again, for somebody. Preview only says what that would do.
	Reload  func(who string) (Reloaded, error)
	Preview func() (Reloaded, error)
}

// Reloaded is what a reload does.
type Reloaded struct {
	config.Differences
	Warnings []string
}

// A Server implements the control API, and the operator's calls beside it.
type Server struct {
	api.UnimplementedControlServer
	operatorapi.UnimplementedOperatorServer
	parts   Parts
	manager *manager.Manager
	store   *store.Store
	tracker *track.Tracker
	started time.Time

	watches, requests, readings atomic.Int32
}

// Register has a gRPC server answer both services.
func Register(server *grpc.Server, parts Parts) {
	s := &Server{parts: parts, manager: parts.Manager, store: parts.Store, tracker: parts.Tracker, started: time.Now()}
	api.RegisterControlServer(server, s)
	operatorapi.RegisterOperatorServer(server, s)
}

type (
	listStream  = grpc.ServerStreamingServer[api.ListSessionsResponse]
	watchStream = grpc.ServerStreamingServer[api.WatchSessionsResponse]
)

// ListSessions implements the RPC.
func (s *Server) ListSessions(in *api.ListSessionsRequest, stream listStream) error {
	sel, err := parseSelector(in.GetSelector(), s.store.Config())
	if err != nil {
		return err
	}
	sessions := s.selected(sel)
	samples := s.samplesFor(sessions)
	for batch := range slices.Chunk(sessions, listBatch) {
		counters := s.manager.Counters(batch...)
		for part := range slices.Chunk(batch, listMessage) {
			response := &api.ListSessionsResponse{}
			for _, session := range part {
				out := s.toSession(session, session.Verdict)
				out.History = toHistory(session.History)
				c, counted := counters[session.ID]
				out.Explanation = rpc.Text(explain.Session(session, c, samples...))
				if counted {
					out.Counters = toCounters(c, session.AuthType)
				}
				response.Sessions = append(response.Sessions, out)
			}
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
	return nil
}

// WatchSessions implements the RPC.
func (s *Server) WatchSessions(in *api.WatchSessionsRequest, stream watchStream) error {
	sel, err := parseSelector(in.GetSelector(), s.store.Config())
	if err != nil {
		return err
	}
	release, err := rpc.Admit(&s.watches, maxWatches, "watches")
	if err != nil {
		return err
	}
	defer release()
	_, feed := s.manager.Watch()
	defer feed.Close()
	// The header tells the client that nothing from now on will be missed.
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	for {
		events, err := feed.Next(stream.Context())
		if err != nil {
			return rpc.Status(err)
		}
		for batch := range slices.Chunk(events, listBatch) {
			response := &api.WatchSessionsResponse{}
			for _, event := range batch {
				if change := s.toChange(event, sel); change != nil {
					response.Changes = append(response.Changes, change)
				}
			}
			if len(response.Changes) == 0 {
				continue
			}
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
}

func (s *Server) toChange(event manager.Event, sel selector) *api.Change {
	session := event.New
	t := &api.Transition{Time: timestamppb.New(event.At)}
	switch {
	case event.Config != nil:
		return nil
	case event.Old == nil:
		t.To = toState(session.Shown())
		t.Reason = "created"
	case event.New == nil:
		session = event.Old
		t.From = toState(event.Old.Shown())
		t.Reason = "deleted"
	case event.Transition():
		t.From = toState(event.Old.Shown())
		t.To = toState(session.Shown())
		t.Reason = rpc.Text(event.Why())
	default:
		return nil
	}
	if !sel.matches(session) {
		return nil
	}
	return &api.Change{Transition: t, Session: s.toSession(session, session.Verdict)}
}
