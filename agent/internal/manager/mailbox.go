package manager

import (
	"sync"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

// A Mailbox keeps the latest report of each claim, for a client that acts on its own
// goroutine and cares only for the present. Give its Put to NewClaims.
type Mailbox[K comparable] struct {
	ready chan struct{}

	mu     sync.Mutex
	latest map[K]status.Report
}

// NewMailbox returns an empty mailbox.
func NewMailbox[K comparable]() *Mailbox[K] {
	return &Mailbox[K]{ready: make(chan struct{}, 1), latest: map[K]status.Report{}}
}

// Put keeps a report, in place of an earlier one of its claim. It never blocks.
func (b *Mailbox[K]) Put(key K, r status.Report) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.latest[key] = r
	select {
	case b.ready <- struct{}{}:
	default:
	}
}

// Ready receives when there may be something to Take.
func (b *Mailbox[K]) Ready() <-chan struct{} { return b.ready }

// Take returns the reports that came since the last call.
func (b *Mailbox[K]) Take() map[K]status.Report {
	b.mu.Lock()
	defer b.mu.Unlock()
	latest := b.latest
	b.latest = map[K]status.Report{}
	return latest
}
