// Package queue is the backlog between a writer that must never wait and a
// reader that may be slow. Any goroutine may write, and one reads.
package queue

import (
	"context"
	"sync"
)

// A Queue holds up to a fixed number of items, in order.
type Queue[T any] struct {
	limit int
	ready chan struct{}

	mu    sync.Mutex
	items []T
}

// New returns a queue that holds up to limit items. It takes memory only for
// those that wait.
func New[T any](limit int) *Queue[T] {
	return &Queue[T]{limit: limit, ready: make(chan struct{}, 1)}
}

// Put adds items, and reports whether there was room. If there was not, it adds
// none of them, and the caller decides what that means for the reader.
func (q *Queue[T]) Put(items ...T) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.items)+len(items) > q.limit {
		return false
	}
	q.items = append(q.items, items...)
	select {
	case q.ready <- struct{}{}:
	default:
	}
	return true
}

// Ready receives when there may be something to Take.
func (q *Queue[T]) Ready() <-chan struct{} { return q.ready }

// Take empties the queue, and returns what it held.
func (q *Queue[T]) Take() []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	items := q.items
	q.items = nil
	return items
}

// Next waits for items and takes them. Once ctx has ended it returns the cause.
func (q *Queue[T]) Next(ctx context.Context) ([]T, error) {
	for ctx.Err() == nil {
		items := q.Take()
		if len(items) > 0 {
			return items, nil
		}
		select {
		case <-ctx.Done():
		case <-q.ready:
		}
	}
	return nil, context.Cause(ctx)
}
