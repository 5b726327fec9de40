package control

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	// journalMessage is how many bytes of the journal go into one response.
	journalMessage = 31 << 10
	maxReadings    = 8
	// flushWait is how long a reader waits for a slow disk to get the latest records.
	flushWait = 2 * time.Second
)

type (
	statusStream  = grpc.ServerStreamingServer[operatorapi.GetStatusResponse]
	journalStream = grpc.ServerStreamingServer[operatorapi.ReadJournalResponse]
)

// ListBackends implements the RPC.
func (s *Server) ListBackends(context.Context, *api.ListBackendsRequest) (*api.ListBackendsResponse, error) {
	return &api.ListBackendsResponse{Backends: toBackends(s.manager.Usage())}, nil
}

func toBackends(all []hal.Usage) (backends []*api.Backend) {
	for _, u := range all {
		backend := &api.Backend{
			Name:     u.Name,
			Problem:  rpc.Text(u.Problem),
			Capacity: uint32(u.Capacity),
			Sessions: uint32(u.Sessions),
			Drops:    map[string]uint64{},
		}
		if u.Load.Measured {
			backend.Load = new(u.Load.Share)
		}
		for reason, count := range u.Drops {
			backend.Drops[reason.String()] = count
		}
		backends = append(backends, backend)
	}
	return backends
}

func (s *Server) flush(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, flushWait)
	defer cancel()
	s.parts.Flush(ctx)
}

// GetStatus implements the RPC.
func (s *Server) GetStatus(_ *operatorapi.GetStatusRequest, stream statusStream) error {
	s.flush(stream.Context()) // since the recent failures are those that the journal has seen
	report, err := s.parts.Health.Report(stream.Context(), true)
	if err != nil {
		return rpc.Status(err)
	}
	responses := []*operatorapi.GetStatusResponse{{
		Version: s.parts.Version, Started: toTime(s.started), Backends: toBackends(report.Backends),
		Sessions: report.States(),
	}}
	for batch := range slices.Chunk(report.Problems, listBatch) {
		responses = append(responses, &operatorapi.GetStatusResponse{Problems: toProblems(batch)})
	}
	for batch := range slices.Chunk(report.Failures, listBatch) {
		responses = append(responses, &operatorapi.GetStatusResponse{Failures: toFailures(batch)})
	}
	for _, response := range responses {
		if err := stream.Send(response); err != nil {
			return err
		}
	}
	return nil
}

func toProblems(all []health.Problem) (problems []*operatorapi.Problem) {
	for _, p := range all {
		problems = append(problems, &operatorapi.Problem{
			Kind: string(p.Kind), Unhealthy: p.Kind.Unhealthy(), Text: rpc.Text(p.Text), Remedy: rpc.Text(p.Remedy),
		})
	}
	return problems
}

func toFailures(all []health.Failure) (failures []*operatorapi.RecentFailure) {
	for _, f := range all {
		session := &api.Session{
			Name: f.Name, Peer: f.Path.Peer.String(), Local: toAddress(f.Path.Local),
			Interface: f.Path.Interface, Member: f.Path.Member, Vrf: f.Path.VRF, Multihop: f.Path.Multihop,
		}
		if f.Session != nil {
			session.State = toState(f.Session.Shown())
			session.Stale = f.Session.Stale()
		}
		failures = append(failures, &operatorapi.RecentFailure{
			Session: session, Count: uint32(f.Count), Last: toTime(f.Last), Reason: f.Reason,
		})
	}
	return failures
}

// ReadJournal implements the RPC.
func (s *Server) ReadJournal(in *operatorapi.ReadJournalRequest, stream journalStream) error {
	release, err := rpc.Admit(&s.readings, maxReadings, "readers of the journal")
	if err != nil {
		return err
	}
	defer release()
	// The header tells the client that the agent is not frozen, however slow its disk is.
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	s.flush(stream.Context())
	err = journal.ReadFiles(s.parts.Journal.Dir, in.GetSince().AsTime(), func(content []byte) error {
		for data := range slices.Chunk(content, journalMessage) {
			if err := stream.Send(&operatorapi.ReadJournalResponse{Data: data}); err != nil {
				return err
			}
		}
		return stream.Send(&operatorapi.ReadJournalResponse{EndsFile: true})
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return grpcstatus.Error(codes.Internal, "the journal cannot be read: "+err.Error())
	}
	return nil
}
