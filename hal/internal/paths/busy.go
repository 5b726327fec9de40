package paths

import (
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// When a link is shut, the kernel flushes its routes under a lock. A request to resolve a
// neighbour needs that lock, and on older kernels so does a route lookup. With a full table
// the flush outlasts a detection time, while the stack, which needs no lock, already takes
// the next best route. So soon after a link was lost, a Table does not wait for the kernel.
// A multihop session whose way is gone then sends through the stack, and the others stay as
// they are, until the kernel answers again.
const (
	// patience is how long an answer is waited for.
	patience = 10 * time.Millisecond
	// flushWindow is how long after a loss a slow answer is put down to a flush.
	flushWindow = 5 * time.Second

	busyReason = "the kernel is busy flushing routes"
)

var errBusy = errors.New(busyReason)

// An impatientHost is a host whose requests to the kernel may fail with errBusy.
type impatientHost struct {
	host
	stuck    atomic.Int32  // requests that were given up, and have not returned
	answered chan struct{} // receives when one has
}

func newImpatientHost(h host) *impatientHost {
	return &impatientHost{host: h, answered: make(chan struct{}, 1)}
}

func (h *impatientHost) Lookup(dst, source netip.Addr, link int) (platform.Hop, error) {
	return h.ask(func() (platform.Hop, error) { return h.host.Lookup(dst, source, link) })
}

func (h *impatientHost) LookupFlow(flow platform.Flow, link int) (platform.Hop, error) {
	return h.ask(func() (platform.Hop, error) { return h.host.LookupFlow(flow, link) })
}

func (h *impatientHost) Solicit(key platform.NeighborKey) error {
	_, err := h.ask(func() (platform.Hop, error) { return platform.Hop{}, h.host.Solicit(key) })
	return err
}

// ask makes a request on a goroutine of its own, even if no link was lost: the kernel
// takes its lock before it announces the loss.
func (h *impatientHost) ask(request func() (platform.Hop, error)) (platform.Hop, error) {
	if h.stuck.Load() > 0 {
		return platform.Hop{}, errBusy
	}
	var hop platform.Hop
	var err error
	done := make(chan struct{})
	go func() {
		hop, err = request()
		close(done)
	}()
	for {
		select {
		case <-done:
			return hop, err
		case <-time.After(patience):
		}
		if time.Since(h.LostAt()) < flushWindow {
			h.stuck.Add(1)
			go h.awaitStuck(done)
			return platform.Hop{}, errBusy
		}
	}
}

func (h *impatientHost) awaitStuck(done <-chan struct{}) {
	<-done
	h.stuck.Add(-1)
	signal(h.answered)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// noteBusy passes on the outcome of a lookup, and notes if there was none.
func (r *resolver) noteBusy(hop platform.Hop, err error) (platform.Hop, error) {
	r.route.usesRoutes = true
	r.route.undecided = r.route.undecided || errors.Is(err, errBusy)
	return hop, err
}

// leaveToStack has a multihop session whose route cannot be looked up send through the
// stack, unless its last way still serves. It reports whether it does.
func (r *resolver) leaveToStack() bool {
	last, _ := r.host.Link(r.last.Link)
	awaitsNeighbor := r.last.Fault == hal.NoNeighbor && !r.last.lostNeighbor
	if running(last) && !awaitsNeighbor || !r.route.Local.IsValid() {
		return false
	}
	r.setKey(r.route.Table)
	r.route.undecided = false
	r.leftToStack = true
	return true
}
