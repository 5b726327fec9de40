// Package hooks runs commands when sessions change state.
//
// Each hook has its own queues and workers, so one that hangs delays only itself.
// Within a hook, the runs for one session are in order.
package hooks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Hooks runs the configuration's hooks. The store calls Configure, one change at
// a time.
type Hooks struct {
	manager *manager.Manager
	log     *slog.Logger
	claims  *manager.Claims[*runner]
	execute func(context.Context, *config.Hook, change) error

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// runners has each hook, by a text that differs when its settings do.
	runners map[string]*runner
}

// New returns an empty set.
func New(m *manager.Manager, log *slog.Logger) *Hooks {
	h := &Hooks{manager: m, log: log, execute: execute}
	h.claims = manager.NewClaims(m, (*runner).followVerdict)
	h.ctx, h.cancel = context.WithCancel(context.Background())
	return h
}

// Configure starts and stops the hooks that changed. Runs that are queued finish.
func (h *Hooks) Configure(c *config.Config) {
	previous := h.runners
	h.runners = map[string]*runner{}
	wanted := map[*runner]plan.Request{}
	for _, hook := range c.Hooks {
		key := keyOf(hook, c)
		if h.runners[key] != nil {
			continue
		}
		r := previous[key]
		if r == nil {
			r = h.start(hook)
		}
		h.runners[key] = r
		if hook.Tracked() {
			wanted[r] = plan.Request{
				Client:   status.Client{Name: "hook"},
				Origin:   plan.Follower,
				Entry:    &hook.Request,
				HoldDown: hook.HoldDown,
			}
		}
	}
	h.claims.Replace(wanted)
	for key, r := range previous {
		if h.runners[key] == nil && r.stop != nil {
			r.stop()
		}
	}
}

// keyOf returns a text that differs when a hook's settings do. A new gateway makes no new hook.
func keyOf(hook *config.Hook, c *config.Config) string {
	path := hook.Request.Path
	if session := cmp.Or(c.Entry(config.Session, hook.Session), &hook.Request); session.DHCP {
		path.Peer = netip.IPv4Unspecified()
	}
	return fmt.Sprintf("%q %v %v %v %v %v %q", hook.Command, hook.On, hook.Timeout, hook.HoldDown,
		path, hook.Request.Settings, hook.Request.Profile)
}

func (h *Hooks) start(hook *config.Hook) *runner {
	r := h.newRunner(hook)
	if !hook.Tracked() {
		var ctx context.Context
		ctx, r.stop = context.WithCancel(h.ctx)
		_, feed := h.manager.Watch()
		h.running.Go(func() { r.followAll(ctx, feed) })
	}
	return r
}

// Close kills the commands that are running, and drops those that wait. Call it
// after the manager has stopped.
func (h *Hooks) Close() {
	h.cancel()
	h.running.Wait()
}

// A change is one run's facts.
type change struct {
	session  *status.Status
	at       time.Time
	from, to wire.State
	reason   string
}

// followAll runs a hook without a session on every transition of every session.
func (r *runner) followAll(ctx context.Context, feed *manager.Feed) {
	defer func() { feed.Close() }()
	for {
		events, err := feed.Next(ctx)
		if errors.Is(err, manager.ErrBehind) {
			r.log.Warn("a hook has missed changes", "command", r.hook.Command[0], "error", err)
			_, feed = r.manager.Watch()
			continue
		}
		if err != nil {
			return
		}
		for _, e := range events {
			if c, isChange := changeOf(e); isChange {
				r.offer(c)
			}
		}
	}
}

// changeOf returns what an event means to a hook without a session.
func changeOf(e manager.Event) (c change, isChange bool) {
	if e.New == nil {
		return c, false
	}
	c = change{session: e.New, at: e.At, from: wire.Down, to: e.New.Believed(), reason: e.Reason}
	if e.New.Verdict == status.ShutDown {
		c.to = wire.AdminDown // at either end, and never a failure
	}
	if e.Old == nil {
		// A card has turned up with it. The hook may have heard anything of the session that it replaces.
		c.reason = "the session was found so"
		return c, e.New.Ups > 0
	}
	c.from = e.Old.Believed()
	if e.Old.State == e.New.State {
		c.reason = cmp.Or(e.New.Location.Detail, "the peer is heard again")
	}
	return c, c.from != e.New.Believed()
}

// stateOf returns the state by which a hook knows a verdict.
func stateOf(v status.Verdict) wire.State {
	switch v {
	case status.Usable:
		return wire.Up
	case status.ShutDown:
		return wire.AdminDown
	default:
		return wire.Down
	}
}

// followVerdict runs a hook with a session on each new verdict, and for each new gateway that is usable.
func (r *runner) followVerdict(report status.Report) {
	s := report.Status
	hasNewPeer := report.Verdict == status.Usable && s.Path.Peer != r.peer
	if report.Verdict == status.Undecided || report.Verdict == r.verdict && !hasNewPeer {
		return
	}
	if s.Path.Peer.IsUnspecified() && r.peer.IsValid() {
		s = new(*s)
		s.Path.Peer = r.peer // the gateway that is lost
	}
	r.peer = s.Path.Peer
	reason := "the session was found so"
	switch {
	case report.Err != nil:
		reason = "there is no session: " + report.Err.Error()
	case s.Believed() != s.State && s.CardIsAway():
		reason = s.Location.Detail
	case len(s.History) > 0:
		reason = s.History[len(s.History)-1].Reason
	}
	r.offer(change{session: s, at: time.Now(), from: stateOf(r.verdict), to: stateOf(report.Verdict), reason: reason})
	r.verdict = report.Verdict
}
