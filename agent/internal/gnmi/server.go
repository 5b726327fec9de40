// Package gnmi serves openconfig-bfd and our own module over gNMI.
//
// Everything is served from one description of the models, the schema. It has a
// table for each YANG list, whose rows are the list's entries and whose leaves
// are functions of a row. A request's path yields a selection of leaves. Each
// call takes a snapshot of the manager's state, gathers from it a reading (the
// rows that the selection covers) and encodes that, all on its own goroutine. So
// no client can hold up another or the manager.
package gnmi

import (
	"context"
	"slices"
	"sync/atomic"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
)

// Limits.
const (
	maxStreams = 64
	maxGets    = 16  // under way or waiting
	maxPaths   = 256 // in one Get or subscription list
	maxReply   = 96 << 20
)

// A Server implements the gNMI service.
type Server struct {
	gpb.UnimplementedGNMIServer
	*schema
	manager *manager.Manager
	store   *store.Store
	record  func(...*journal.Record)
	version string

	streams, gets atomic.Int32
	remembered    atomic.Int64
	unsent        unsent
	// turn lets one call at a time do bulk work, which leaves the other cores
	// to the timers. Nobody holds it while waiting for a client.
	turn chan struct{}
}

// New returns a server for an agent of the given version. It records each Set.
func New(m *manager.Manager, s *store.Store, record func(...*journal.Record), version string) *Server {
	return &Server{
		schema: newSchema(), manager: m, store: s, record: record, version: version, turn: make(chan struct{}, 1),
	}
}

// inTurn runs bulk work, once no other call is doing any.
func (s *Server) inTurn(work func()) {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	work()
}

func supportedModels() []*gpb.ModelData {
	const us = "The bfd-agent project"
	return []*gpb.ModelData{
		{Name: openconfigModule, Organization: "OpenConfig working group", Version: "0.5.0"},
		{Name: agentModule, Organization: us, Version: "2026-12-21"},
		{Name: agentModule + "-deviations", Organization: us, Version: "2026-12-21"},
	}
}

// Capabilities implements the RPC.
func (s *Server) Capabilities(context.Context, *gpb.CapabilityRequest) (*gpb.CapabilityResponse, error) {
	return &gpb.CapabilityResponse{
		SupportedModels: supportedModels(), GNMIVersion: "0.10.0",
		SupportedEncodings: []gpb.Encoding{gpb.Encoding_JSON, gpb.Encoding_JSON_IETF, gpb.Encoding_PROTO},
	}, nil
}

func checkEncoding(e gpb.Encoding) error {
	if e != gpb.Encoding_JSON && e != gpb.Encoding_JSON_IETF && e != gpb.Encoding_PROTO {
		return status.Errorf(codes.Unimplemented, "encoding %v is unsupported; use JSON, JSON_IETF or PROTO", e)
	}
	return nil
}

var errExtension = status.Error(codes.Unimplemented,
	"the only gNMI extension that is supported is depth, for Get and Subscribe")

// depthLevel returns the level of the depth extension, which is zero for no limit. It refuses
// other extensions, since ignoring one such as history would mislead.
func depthLevel(extensions []*gnmi_ext.Extension) (uint32, error) {
	switch {
	case len(extensions) == 0:
		return 0, nil
	case slices.ContainsFunc(extensions, func(e *gnmi_ext.Extension) bool { return e.GetDepth() == nil }):
		return 0, errExtension
	case len(extensions) > 1:
		return 0, status.Error(codes.InvalidArgument, "the depth extension is given more than once")
	}
	return extensions[0].GetDepth().GetLevel(), nil
}

// prefixFields returns the origin and target that a reply's prefix echoes.
func prefixFields(origin, target string) (b []byte) {
	if origin != "" {
		b = appendString(b, pathOrigin, origin)
	}
	if target != "" {
		b = appendString(b, pathTarget, target)
	}
	return b
}
