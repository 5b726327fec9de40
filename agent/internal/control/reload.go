package control

import (
	"context"
	"errors"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

type previewStream = grpc.ServerStreamingServer[operatorapi.PreviewReloadResponse]

// Reload implements the RPC.
func (s *Server) Reload(ctx context.Context, _ *api.ReloadRequest) (*api.ReloadResponse, error) {
	reloaded, err := s.parts.Reload(rpc.Who(ctx))
	err = errors.Join(err, s.store.Damage())
	if err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	return toReloadResponse(reloaded), nil
}

// PreviewReload implements the RPC.
func (s *Server) PreviewReload(_ *api.ReloadRequest, stream previewStream) error {
	reloaded, err := s.parts.Preview()
	if err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	for batch := range slices.Chunk(reloaded.Differences, listBatch) {
		changes := toTexts(batch.Lines(listBatch))
		if err := stream.Send(&operatorapi.PreviewReloadResponse{Changes: changes}); err != nil {
			return err
		}
	}
	return stream.Send(&operatorapi.PreviewReloadResponse{Outcome: toReloadResponse(reloaded)})
}

func toReloadResponse(r Reloaded) *api.ReloadResponse {
	return &api.ReloadResponse{Summary: r.Summary(), Warnings: toTexts(r.Warnings)}
}
