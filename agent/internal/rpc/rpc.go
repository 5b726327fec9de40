// Package rpc is what the agent's gRPC services share: status codes, limits and text.
// It has no state.
package rpc

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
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

// NewServer returns a gRPC server that takes requests of up to 4 MiB, and up to
// streams calls on one connection.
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

// Limit closes connections past a number at once, so that their clients do not
// hang in the backlog. Closing the listener closes its connections.
func Limit(l net.Listener, connections int32) net.Listener {
	ended, end := context.WithCancel(context.Background())
	return &limited{Listener: l, limit: connections, ended: ended, end: end}
}

type limited struct {
	net.Listener
	limit int32
	open  atomic.Int32
	// ended closes the connections. gRPC's Stop would wait for those that are
	// still in their handshake.
	ended context.Context
	end   context.CancelFunc
}

func (l *limited) Close() error {
	l.end()
	return l.Listener.Close()
}

func (l *limited) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if release, err := Admit(&l.open, l.limit, "connections"); err == nil {
			forget := context.AfterFunc(l.ended, func() { _ = conn.Close() })
			closed := sync.OnceFunc(func() {
				forget()
				release()
			})
			return &counted{Conn: conn, release: closed}, nil
		}
		_ = conn.Close()
	}
}

type counted struct {
	net.Conn
	release func()
}

func (c *counted) Close() error {
	c.release()
	return c.Conn.Close()
}
