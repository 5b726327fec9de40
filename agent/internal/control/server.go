// Package control serves the control API. Each call runs on its own goroutine
// and keeps no state beyond it.
package control

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/explain"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	listBatch = 256
	// listMessage keeps most responses within 32 KiB. For a larger one gRPC takes a buffer of 1 MiB.
	listMessage = 32
	maxWatches  = 64
)

// A Server implements the control API.
type Server struct {
	api.UnimplementedControlServer
	manager *manager.Manager
	store   *store.Store
	tracker *track.Tracker
	reload  func() error

	watches, requests atomic.Int32
}

// New returns a server. Reload reads the configuration file again.
func New(m *manager.Manager, s *store.Store, t *track.Tracker, reload func() error) *Server {
	return &Server{manager: m, store: s, tracker: t, reload: reload}
}

// A selector is an api.Selector that has been checked.
type selector struct {
	name, iface, vrf string
	peer, local      netip.Addr
}

func parseSelector(in *api.Selector) (s selector, err error) {
	s.iface = in.GetInterface()
	s.vrf = in.GetVrf()
	// A name may start with an address.
	s.peer, err = netip.ParseAddr(in.GetPeer())
	if err != nil || strings.ContainsAny(in.GetPeer(), "@,") {
		s.peer = netip.Addr{}
		s.name = in.GetPeer()
	}
	if in.GetLocal() != "" {
		s.local, err = netip.ParseAddr(in.GetLocal())
		if err != nil {
			return s, grpcstatus.Errorf(codes.InvalidArgument, "local: %q is not an IPv4 or IPv6 address",
				in.GetLocal())
		}
	}
	if s.peer.Zone() != "" {
		s.iface = s.peer.Zone()
	}
	s.peer = s.peer.WithZone("").Unmap()
	s.local = s.local.WithZone("").Unmap()
	return s, nil
}

func (s selector) matches(session *status.Status) bool {
	return s.matchesPath(session.Name, session.Path)
}

func (s selector) matchesPath(name string, p hal.Path) bool {
	return (s.name == "" || s.name == name) && (!s.peer.IsValid() || s.peer == p.Peer) &&
		(s.iface == "" || s.iface == p.Interface || s.iface == p.Member) &&
		(!s.local.IsValid() || s.local == p.Local) &&
		(s.vrf == "" || s.vrf == p.VRF || s.vrf == "default" && p.VRF == "")
}

func (s *Server) selected(sel selector) []*status.Status {
	sessions := s.manager.View().Sessions
	sessions = slices.DeleteFunc(sessions, func(session *status.Status) bool { return !sel.matches(session) })
	slices.SortFunc(sessions, status.Compare)
	return sessions
}

type (
	listStream  = grpc.ServerStreamingServer[api.ListSessionsResponse]
	watchStream = grpc.ServerStreamingServer[api.WatchSessionsResponse]
)

// ListSessions implements the RPC.
func (s *Server) ListSessions(in *api.ListSessionsRequest, stream listStream) error {
	sel, err := parseSelector(in.GetSelector())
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
				out := toSession(session, session.Verdict)
				out.History = toHistory(session.History)
				c, counted := counters[session.ID]
				out.Explanation = rpc.Text(explain.Session(session, c, samples...))
				if counted {
					out.Counters = toCounters(c)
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
	sel, err := parseSelector(in.GetSelector())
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
				if change := toChange(event, sel); change != nil {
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

func toChange(event manager.Event, sel selector) *api.Change {
	session := event.New
	t := &api.Transition{Time: timestamppb.New(event.Time)}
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
		t.Reason = rpc.Text(event.Reason())
	default:
		return nil
	}
	if !sel.matches(session) {
		return nil
	}
	return &api.Change{Transition: t, Session: toSession(session, session.Verdict)}
}

// Reload implements the RPC.
func (s *Server) Reload(context.Context, *api.ReloadRequest) (*api.ReloadResponse, error) {
	if err := errors.Join(s.reload(), s.store.Damage()); err != nil {
		return nil, grpcstatus.Error(codes.FailedPrecondition, err.Error())
	}
	return &api.ReloadResponse{Warnings: toTexts(s.store.Config().Warnings)}, nil
}

// ListBackends implements the RPC.
func (s *Server) ListBackends(context.Context, *api.ListBackendsRequest) (*api.ListBackendsResponse, error) {
	response := &api.ListBackendsResponse{}
	for _, u := range s.manager.Usage() {
		backend := &api.Backend{
			Name:     u.Name,
			Problem:  rpc.Text(u.Problem),
			Capacity: uint32(u.Capacity),
			Sessions: uint32(u.Sessions),
			Drops:    map[string]uint64{},
		}
		for reason, count := range u.Drops {
			backend.Drops[reason.String()] = count
		}
		response.Backends = append(response.Backends, backend)
	}
	return response, nil
}
