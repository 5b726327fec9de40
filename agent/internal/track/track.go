// Package track keeps static routes and policy rules in the kernel while their sessions
// allow it.
//
// The store calls Configure, and the manager leaves its reports in a mailbox. One
// goroutine owns the rest and talks to the kernel, so neither of them waits for that.
package track

import (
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
	// auditRest is the least pause before the kernel's tables are read again.
	auditRest = 20 * time.Millisecond
	// retryPause is the pause before a change that the kernel refused is tried again.
	retryPause = time.Second
)

// A Router reads and writes our routes and rules, as platform.Router does.
type Router interface {
	Routes() (map[platform.RouteKey][]platform.NextHop, error)
	Change([]platform.RouteChange) []error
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
	Lookup(dst, source netip.Addr, link int) (platform.Hop, error)
	Solicit(platform.NeighborKey) error
	Answered(platform.NeighborKey) time.Time
	FlushedAt(link int) time.Time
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
	// destinations are the kernel's, to tell whether another's change concerns us.
	destinations atomic.Pointer[map[platform.RouteKey]*destination]
	doubted      atomic.Bool // somebody has changed our routes or rules
	hostChanged  atomic.Bool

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
	ours := t.destinations.Load()
	if key == (platform.RouteKey{}) || ours != nil && (*ours)[key] != nil {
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

func (t *Tracker) run() {
	k := t.kernel
	var auditDue, probeDue <-chan time.Time
	rest := auditRest
	for {
		audit := false
		var moved []*gate
		select {
		case <-t.done:
			return
		case <-t.wake:
		case query := <-t.queries:
			query(k)
		case <-t.reports.Ready():
		case <-auditDue:
			auditDue = nil
			audit = true
		case <-probeDue:
			probeDue = nil
			moved = k.prober.poll()
		}

		// Reports are taken first, so that none is newer than the configuration.
		reports := t.reports.Take()
		c := t.next.Swap(nil)
		if c != nil {
			k.wanted = newWanted(c, k.wanted, t.claims.Vouch)
			k.trusted = false
			audit = true
		}
		moved = append(moved, k.wanted.note(reports)...)

		// A failure does not wait for an audit, unless the configuration is new and needs one.
		var err error
		if c == nil {
			err = k.follow(moved)
		}
		if audit {
			start := time.Now()
			t.destinations.Store(new(k.group()))
			err = k.audit()
			rest = max(auditRest, 4*time.Since(start))
		}
		if audit || err != nil {
			k.complain(err)
		}

		doubted := t.doubted.Swap(false)
		hostChanged := t.hostChanged.Swap(false)
		if doubted || err != nil {
			k.trusted = false
		}
		switch {
		case auditDue != nil:
		case (doubted || hostChanged) && !k.wanted.empty():
			auditDue = time.After(rest)
		case err != nil:
			auditDue = time.After(max(rest, retryPause))
		}
		if probeDue == nil && k.prober.busy() {
			probeDue = time.After(pollInterval)
		}
	}
}

// Close ends the Tracker. Our routes and rules are removed unless keep is set.
func (t *Tracker) Close(keep bool) {
	close(t.done)
	t.running.Wait()
	defer t.kernel.router.Close()
	if !keep {
		t.kernel.complain(t.kernel.clear())
	}
}

// Cleanup removes the routes and rules that a dead agent left.
func Cleanup(network Network, log *slog.Logger) error {
	router, err := OpenKernel(func(platform.RouteKey) {})
	if err != nil {
		return err
	}
	defer router.Close()
	return newKernel(router, network, log).clear()
}
