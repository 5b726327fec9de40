// Package track keeps static routes and policy rules in the kernel while their
// sessions are Up.
//
// The store calls Configure, and the manager reports to gates. One goroutine
// talks to the kernel, so neither of them waits for it.
package track

import (
	"log/slog"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// auditRest is the least pause before the kernel's tables are read again.
	auditRest = 20 * time.Millisecond
	// retryPause is the pause before a change that the kernel refused is tried again.
	retryPause = time.Second
)

// A gate is one claim, which any number of routes and rules follow.
type gate struct {
	claim  *manager.Claim
	latest gateState // under the Tracker's lock
	state  gateState // the goroutine's copy
}

type gateState struct {
	verdict manager.Verdict // the last that called for action, or Undecided
	foundOn string          // the session's interface
}

type gateKey struct {
	client   manager.Client
	path     hal.Path
	settings config.Settings
	holdDown time.Duration
}

// A plan is a configuration's routes and rules, each with its gate or nil.
type plan struct {
	routes []route
	rules  []rule
}

type route struct {
	*config.Route
	gate *gate
}

type rule struct {
	platform.Rule
	gate *gate
}

// A Tracker owns our routes and rules.
type Tracker struct {
	manager *manager.Manager
	log     *slog.Logger
	kernel  *kernel
	gates   map[gateKey]*gate

	wake    chan struct{}
	done    chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex
	next    *plan
	moved   map[*gate]struct{}
	keys    map[platform.RouteKey]*destination // to tell whether a change concerns us
	meddled bool
}

// New returns a Tracker, which leaves the kernel alone until it is configured.
func New(m *manager.Manager, network *platform.Network, log *slog.Logger) (*Tracker, error) {
	t := &Tracker{manager: m, log: log, wake: make(chan struct{}, 1), done: make(chan struct{}), moved: map[*gate]struct{}{}}
	router, err := platform.OpenRouter(func(key platform.RouteKey) {
		t.update(func() bool {
			t.meddled = t.meddled || t.keys[key] != nil || key == platform.RouteKey{}
			return t.meddled
		})
	})
	if err != nil {
		return nil, err
	}
	t.kernel = &kernel{router: router, network: network, log: log}
	watcher := network.Watch()
	t.running.Go(func() { t.run(watcher) })
	return t, nil
}

// update runs f under the lock, and wakes the goroutine if f says so.
func (t *Tracker) update(f func() bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f() {
		select {
		case t.wake <- struct{}{}:
		default:
		}
	}
}

// Configure claims the sessions of a configuration's routes and rules.
func (t *Tracker) Configure(c *config.Config) {
	previous, next := t.gates, &plan{}
	t.gates = map[gateKey]*gate{}
	for _, r := range c.Routes {
		next.routes = append(next.routes, route{r, t.gate(&r.Target, manager.Client{Name: "route", Protocol: "STATIC"}, previous)})
	}
	for _, r := range c.Rules {
		next.rules = append(next.rules, rule{kernelRule(r), t.gate(&r.Target, manager.Client{Name: "rule"}, previous)})
	}
	for key, g := range previous {
		if t.gates[key] == nil && g.claim != nil {
			g.claim.Release(0)
		}
	}
	t.update(func() bool { t.next = next; return true })
}

func (t *Tracker) gate(target *config.Target, client manager.Client, previous map[gateKey]*gate) *gate {
	if !target.Tracked() {
		return nil
	}
	key := gateKey{client, target.Request.Path, target.Request.Settings, target.HoldDown}
	if g := t.gates[key]; g != nil {
		return g
	}
	g := previous[key]
	if g == nil || g.claim == nil {
		g = &gate{}
		var err error
		g.claim, err = t.manager.Claim(manager.Request{
			Client: client, Origin: manager.Follower, Entry: new(target.Request), HoldDown: target.HoldDown,
			Notify: func(s *manager.Status, verdict manager.Verdict) { t.notify(g, s, verdict) },
		})
		if err != nil {
			g.claim = nil
			t.log.Error("a "+client.Name+" has no session; reload to try again", "peer", key.path.Peer, "error", err)
		}
	}
	t.gates[key] = g
	return g
}

func (t *Tracker) notify(g *gate, s *manager.Status, verdict manager.Verdict) {
	t.update(func() bool {
		state := gateState{verdict, s.Path.Interface}
		if verdict != manager.Usable && verdict != manager.Failed || state == g.latest {
			return false
		}
		g.latest, t.moved[g] = state, struct{}{}
		return true
	})
}

func (t *Tracker) run(watcher *platform.Watcher) {
	defer watcher.Close()
	var audit <-chan time.Time
	rest := auditRest
	for {
		due, doubt := false, false
		select {
		case <-t.done:
			return
		case <-t.wake:
		case <-audit:
			due, audit = true, nil
		case <-watcher.Ready():
			// IPv4 routes go without a word when their interface or address does.
			changes := watcher.Take()
			doubt = changes.Links || changes.Addresses
		}

		t.mu.Lock()
		next, moved := t.next, make([]*gate, 0, len(t.moved))
		for g := range t.moved {
			g.state, moved = g.latest, append(moved, g)
		}
		doubt = doubt || t.meddled
		t.next, t.meddled = nil, false
		clear(t.moved)
		t.mu.Unlock()

		ok := t.kernel.follow(moved)
		if due || next != nil {
			start := time.Now()
			ok = t.kernel.audit(next, func(keys map[platform.RouteKey]*destination) {
				t.update(func() bool { t.keys = keys; return false })
			})
			rest = max(auditRest, 4*time.Since(start))
		}
		switch {
		case doubt && t.kernel.planned():
			if audit == nil {
				audit = time.After(rest)
			}
		case !ok && audit == nil:
			audit = time.After(max(rest, retryPause))
		}
	}
}

// Close ends the Tracker. Our routes and rules are removed unless keep is set.
func (t *Tracker) Close(keep bool) {
	close(t.done)
	t.running.Wait()
	if !keep {
		t.kernel.audit(&plan{}, nil)
	}
	t.kernel.router.Close()
}
