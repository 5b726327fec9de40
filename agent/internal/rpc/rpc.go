// Package rpc is what the agent's gRPC services share: status codes, limits and text.
// Any goroutine may use it.
package rpc

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	_ "google.golang.org/grpc/encoding/gzip" // a client that compresses gets compressed replies
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/proto"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
)

// Status gives an error its gRPC code. One that has no other is the caller's fault.
func Status(err error) error {
	code := codes.InvalidArgument
	switch _, coded := status.FromError(err); {
	case coded:
		return err
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	case errors.Is(err, manager.ErrClosed):
		code = codes.Unavailable
	case errors.Is(err, manager.ErrBehind), errors.Is(err, store.ErrStorage):
		code = codes.ResourceExhausted
	case errors.Is(err, config.ErrInFile), errors.Is(err, store.ErrDamaged):
		code = codes.FailedPrecondition
	}
	return status.Error(code, err.Error())
}

// Text makes s valid UTF-8, as protobuf's strings and Prometheus's labels have to
// be. The kernel's names for interfaces and VRFs are any bytes.
func Text(s string) string { return strings.ToValidUTF8(s, "?") }

// Admit counts a call in, or refuses it at once if limit are under way.
func Admit(count *atomic.Int32, limit int32, what string) (release func(), err error) {
	release = func() { count.Add(-1) }
	underWay := count.Add(1)
	if underWay > limit {
		release()
		return nil, status.Errorf(codes.ResourceExhausted, "the agent has its limit of %d %s", limit, what)
	}
	return release, nil
}

// NewServer returns a gRPC server that takes requests of up to 4 MiB, counted after
// decompression, and up to streams calls on one connection.
func NewServer(streams uint32, options ...grpc.ServerOption) *grpc.Server {
	return grpc.NewServer(append(options,
		grpc.MaxRecvMsgSize(4<<20), grpc.MaxHeaderListSize(16<<10), grpc.MaxConcurrentStreams(streams),
		grpc.ConnectionTimeout(10*time.Second), grpc.ForceServerCodecV2(codec{encoding.GetCodecV2("proto")}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{
			MinTime: 500 * time.Millisecond, PermitWithoutStream: true,
		}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, MaxConnectionIdle: 10 * time.Minute}))...)
}

// LimitCalls refuses calls past a number, over all connections, before their
// requests are read.
func LimitCalls(limit int32) grpc.ServerOption {
	var calls atomic.Int32
	return grpc.InTapHandle(func(ctx context.Context, _ *tap.Info) (context.Context, error) {
		release, err := Admit(&calls, limit, "calls")
		if err == nil {
			context.AfterFunc(ctx, release)
		}
		return ctx, err
	})
}

// Encoded makes a message of its encoding. A server of NewServer sends those bytes
// without a copy.
func Encoded[M proto.Message](empty M, encoded []byte) M {
	empty.ProtoReflect().SetUnknown(encoded)
	return empty
}

type codec struct{ encoding.CodecV2 }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	if m, ok := v.(proto.Message); ok {
		if encoded := m.ProtoReflect().GetUnknown(); len(encoded) > 0 && len(encoded) == proto.Size(m) {
			return mem.BufferSlice{mem.SliceBuffer(encoded)}, nil
		}
	}
	return c.CodecV2.Marshal(v)
}
