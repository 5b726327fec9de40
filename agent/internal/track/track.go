// Package track keeps static routes and policy rules in the kernel while their sessions
// allow it.
//
// The store calls Configure, and the manager leaves its reports in a mailbox. One
// goroutine owns the rest and talks to the kernel, so neither of them waits for that.
package track

import (
	"errors"
	"iter"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// auditRest is the least pause between two audits. After one, and after a listing, the
	// Tracker rests restFactor times as long as that took, so that no flood of news costs a core.
	auditRest  = 20 * time.Millisecond
	restFactor = 4
	// retryPause is the pause before a change that the kernel refused is tried again.
	retryPause = time.Second
)

// A Router reads and writes our routes and rules, as platform.Router does.
type Router interface {
	List(prefixes map[netip.Prefix]bool) ([]platform.Route, error)
	Add([]platform.Route) []error
	Check([]platform.Route) []error
	Delete([]platform.Route) []error
	Rules() (map[platform.Rule]bool, error)
	SetRules([]platform.Rule) error
	FollowOnly(prefixes []netip.Prefix, rules bool) error
	Close()
}

// A Network knows the host's links, addresses and neighbours, as platform.Network does.
type Network interface {
	Link(index int) (platform.Link, bool)
	LinkByName(name string) (platform.Link, bool)
	Facing(peer netip.Addr) iter.Seq[platform.Address]
	Owners(addr netip.Addr) iter.Seq[platform.Address]
	Lookup(dst, source netip.Addr, link int) (platform.Hop, error)
	Solicit(platform.NeighborKey) error
	Answered(platform.NeighborKey) time.Time
	FlushedAt(link int) time.Time
	LostAt() time.Time
}

// An OpenRouter opens a Router. That calls changed with the key of each route that
// somebody else changes, or with the zero key when anything may have changed.
type OpenRouter func(changed func(platform.RouteKey)) (Router, error)

// OpenKernel is the OpenRouter of the real kernel.
func OpenKernel(changed func(platform.RouteKey)) (Router, error) {
	return platform.OpenRouter(changed)
}

// A Tracker owns our routes and rules.
type Tracker struct {
	claims  *manager.Claims[claimKey]
	reports *manager.Mailbox[claimKey]
	kernel  *kernel

	// next is a configuration that the goroutine has yet to take.
	next atomic.Pointer[config.Config]
	// prefixes are those of the wanted routes, to tell whether another's change concerns us.
	prefixes    atomic.Pointer[map[netip.Prefix]bool]
	doubted     atomic.Bool // somebody has changed a route to one of them, or a rule
	hostChanged atomic.Bool

	queries chan func(*kernel) // for the goroutine to run
	wake    chan struct{}
	done    chan struct{}
	running sync.WaitGroup
}

// New returns a Tracker, which leaves the kernel alone until it is configured.
func New(m *manager.Manager, network Network, open OpenRouter, log *slog.Logger) (*Tracker, error) {
	t := &Tracker{reports: manager.NewMailbox[claimKey](), wake: make(chan struct{}, 1), done: make(chan struct{})}
	t.queries = make(chan func(*kernel))
	t.claims = manager.NewClaims(m, t.reports.Put)
	router, err := open(t.routeChanged)
	if err != nil {
		return nil, err
	}
	t.kernel = newKernel(router, network, log)
	t.running.Go(t.run)
	return t, nil
}

// Configure claims the sessions of a configuration's routes and rules.
func (t *Tracker) Configure(c *config.Config) {
	t.next.Store(c)
	t.claims.Replace(claimsOf(c))
	t.signal()
}

// HostChanged says that a link or an address has changed.
func (t *Tracker) HostChanged() {
	t.hostChanged.Store(true)
	t.signal()
}

func (t *Tracker) routeChanged(key platform.RouteKey) {
	ours := t.prefixes.Load()
	if key == (platform.RouteKey{}) || ours != nil && (*ours)[key.Prefix] {
		t.doubted.Store(true)
		t.signal()
	}
}

func (t *Tracker) signal() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Close ends the Tracker. Unless it is for a handover, our routes and rules are removed, but for
// those with on-stop: keep.
func (t *Tracker) Close(handover bool) {
	close(t.done)
	t.running.Wait()
	k := t.kernel
	defer k.router.Close()
	if t.doubted.Load() {
		k.doubt()
	}
	if !handover {
		k.complain(k.stop())
	}
}

// Cleanup removes the routes and rules that a dead agent left.
func Cleanup(network Network, log *slog.Logger) error {
	router, err := OpenKernel(func(platform.RouteKey) {})
	if err != nil {
		return err
	}
	defer router.Close()
	// Nothing says what there is but the listing, and two are unlikely to miss the same route.
	return errors.Join(newKernel(router, network, log).stop(), newKernel(router, network, log).stop())
}
