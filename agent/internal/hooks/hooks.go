// Package hooks runs commands when sessions change state.
//
// Each hook has its own queues and workers, so one that hangs delays only itself.
// Within a hook, the runs for one session are in order.
package hooks

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Hooks runs the configuration's hooks. The store calls Configure, one change at
// a time.
type Hooks struct {
	manager *manager.Manager
	log     *slog.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// stops ends each hook, by a text that differs when its settings do.
	stops map[string]func()
}

// New returns an empty set.
func New(m *manager.Manager, log *slog.Logger) *Hooks {
	ctx, cancel := context.WithCancel(context.Background())
	return &Hooks{manager: m, log: log, ctx: ctx, cancel: cancel}
}

// Configure starts and stops the hooks that changed. Runs that are queued finish.
func (h *Hooks) Configure(c *config.Config) {
	previous := h.stops
	h.stops = map[string]func(){}
	for _, hook := range c.Hooks {
		key := fmt.Sprintf("%q %v %v %v %v %v", hook.Command, hook.On, hook.Timeout, hook.HoldDown, hook.Request.Path, hook.Request.Settings)
		switch {
		case h.stops[key] != nil:
		case previous[key] != nil:
			h.stops[key] = previous[key]
			delete(previous, key)
		case hook.Tracked():
			h.stops[key] = h.followOne(h.newRunner(hook))
		default:
			h.stops[key] = h.followAll(h.newRunner(hook))
		}
	}
	for _, stop := range previous {
		stop()
	}
}

// Close kills the commands that are running, and drops those that wait. Call it
// after the manager has stopped.
func (h *Hooks) Close() {
	h.cancel()
	h.running.Wait()
}

// A change is one run's facts.
type change struct {
	session  *manager.Status
	at       time.Time
	from, to wire.State
	reason   string
}

// followAll runs a hook on every transition of every session.
func (h *Hooks) followAll(r *runner) (stop func()) {
	ctx, cancel := context.WithCancel(h.ctx)
	_, feed := h.manager.Watch()
	h.running.Go(func() {
		defer feed.Close()
		for {
			events, err := feed.Next(ctx)
			if err != nil {
				return // this reader never blocks, so it cannot fall behind
			}
			for _, e := range events {
				if e.Transition() && e.Old.State != e.New.State {
					to := e.New.State
					if e.New.Verdict == manager.ShutDown {
						to = wire.AdminDown // at either end, and never a failure
					}
					r.offer(change{e.New, e.Time, e.Old.State, to, e.Reason()})
				}
			}
		}
	})
	return cancel
}

// followOne is a client of one session, and runs a hook on each new verdict.
func (h *Hooks) followOne(r *runner) (stop func()) {
	states := map[manager.Verdict]wire.State{manager.Usable: wire.Up, manager.Failed: wire.Down, manager.ShutDown: wire.AdminDown}
	last, first := wire.Down, true
	claim, err := h.manager.Claim(manager.Request{
		Client: manager.Client{Name: "hook"}, Origin: manager.Follower, Entry: &r.hook.Request, HoldDown: r.hook.HoldDown,
		Notify: func(s *manager.Status, verdict manager.Verdict) {
			to, decided := states[verdict]
			if !decided || to == last && !first {
				return
			}
			reason := "the session was found so"
			if n := len(s.History); n > 0 {
				reason = s.History[n-1].Reason
			}
			r.offer(change{s, time.Now(), last, to, reason})
			last, first = to, false
		},
	})
	if err != nil {
		h.log.Error("a hook has no session", "command", r.hook.Command[0], "error", err)
		return func() {}
	}
	return func() { claim.Release(0) }
}

func (r *runner) wants(c change) bool { return len(r.hook.On) == 0 || slices.Contains(r.hook.On, c.to) }
