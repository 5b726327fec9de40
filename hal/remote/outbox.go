package remote

import (
	"context"
	"errors"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
)

var errBacklog = errors.New("too many messages are waiting")

// An outbox queues messages for one link, so that nobody waits for the network.
type outbox[M hal.Event | *cardapi.Command] struct {
	fail  context.CancelCauseFunc // ends the link
	ready chan struct{}

	mu      sync.Mutex
	backlog []M
}

func newOutbox[M hal.Event | *cardapi.Command](fail context.CancelCauseFunc) *outbox[M] {
	return &outbox[M]{fail: fail, ready: make(chan struct{}, 1)}
}

func (o *outbox[M]) put(message M) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.backlog) == maxBacklog {
		o.fail(errBacklog)
		return
	}
	o.backlog = append(o.backlog, message)
	select {
	case o.ready <- struct{}{}:
	default:
	}
}

// run sends messages until that fails or ctx ends.
func (o *outbox[M]) run(ctx context.Context, send func(M) error) error {
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-o.ready:
		}
		o.mu.Lock()
		messages := o.backlog
		o.backlog = nil
		o.mu.Unlock()
		for _, message := range messages {
			if err := send(message); err != nil {
				return err
			}
		}
	}
}
