// Package client lets a Go program use the agent's BFD sessions. A Client may be
// used from any goroutine.
package client

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/unixrpc"
)

// DefaultSocket is where the agent listens unless told otherwise.
const DefaultSocket = "/run/bfd-agent/agent.sock"

const retryPause = 100 * time.Millisecond

// A Client talks to one agent, and finds it again after a restart.
type Client struct {
	api.ControlClient
	conn *grpc.ClientConn
}

// New returns a client of the agent at a Unix socket. It connects when first used.
func New(socket string) (*Client, error) {
	conn, err := unixrpc.Connect(socket)
	if err != nil {
		return nil, err
	}
	return &Client{ControlClient: api.NewControlClient(conn), conn: conn}, nil
}

// Close ends the connection and every call on it.
func (c *Client) Close() error { return c.conn.Close() }

// Sessions returns the sessions that a selector picks, or all if it is nil. It
// gathers the batches of ListSessions.
func (c *Client) Sessions(ctx context.Context, selector *api.Selector) ([]*api.Session, error) {
	stream, err := c.ListSessions(ctx, &api.ListSessionsRequest{Selector: selector})
	if err != nil {
		return nil, err
	}
	var all []*api.Session
	for {
		batch, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return all, nil
		}
		if err != nil {
			return nil, err
		}
		all = append(all, batch.GetSessions()...)
	}
}

// Track asks for a session, and yields its present state and then each change.
//
// While the agent is away Track yields nothing, since that says nothing about
// the path. It asks again when the agent is back, and yields the state then. It
// ends when ctx does, or with an error if the agent rejects the request.
func (c *Client) Track(ctx context.Context, request *api.RequestSessionRequest) iter.Seq2[*api.Session, error] {
	return func(yield func(*api.Session, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		for {
			stream, err := c.RequestSession(ctx, request, grpc.WaitForReady(true))
			accepted := false
			for err == nil {
				var response *api.RequestSessionResponse
				response, err = stream.Recv()
				if err == nil && !yield(response.GetSession(), nil) {
					return
				}
				accepted = accepted || err == nil
			}
			if code := status.Code(err); ctx.Err() == nil && code != codes.Unavailable && !accepted {
				yield(nil, err)
				return
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(retryPause):
			}
		}
	}
}
