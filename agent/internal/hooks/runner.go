package hooks

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	maxWorkers = 32 // commands of one hook at a time
	// maxRuns is how many runs of one hook may wait for one session. The oldest
	// is dropped, so the last run always has the present state.
	maxRuns = 32
	// maxSessions is how many sessions may wait for one hook.
	maxSessions = config.MaxSessions
)

var errTooSlow = errors.New("it is too slow, so a run that was waiting is dropped")

// A runner runs one hook. It lets sessions take turns at its workers.
type runner struct {
	*Hooks
	hook    *config.Hook
	stop    func()         // ends a hook without a session
	verdict status.Verdict // the last that a hook with a session was run for
	peer    netip.Addr     // and its peer

	mu       sync.Mutex
	runs     map[hal.Path][]change // has a key while that session is waiting or running
	waiting  []hal.Path
	workers  int
	warnedAt time.Time
}

func (h *Hooks) newRunner(hook *config.Hook) *runner {
	return &runner{Hooks: h, hook: hook, runs: map[hal.Path][]change{}}
}

// offer queues a run, if the hook wants it. It never blocks.
func (r *runner) offer(c change) {
	if len(r.hook.On) > 0 && !slices.Contains(r.hook.On, c.to) {
		return
	}
	// A hook's own session stays one session, whatever is found of its path.
	key := r.hook.Request.Path
	if !r.hook.Tracked() {
		key = c.session.Path
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	runs, known := r.runs[key]
	if !known && len(r.runs) == maxSessions {
		r.warnLocked(c, errTooSlow)
		return
	}
	if len(runs) == maxRuns {
		r.warnLocked(c, errTooSlow)
		runs = runs[1:]
	}
	r.runs[key] = append(runs, c)
	if known {
		return
	}
	r.waiting = append(r.waiting, key)
	if r.workers < maxWorkers {
		r.workers++
		r.running.Go(r.work)
	}
}

func (r *runner) work() {
	for {
		key, c, ok := r.takeTurn()
		if !ok {
			return
		}
		err := r.execute(r.ctx, r.hook, c)
		r.endTurn(key, c, err)
	}
}

// takeTurn returns the next run. If there is none, the worker that asked has to end.
func (r *runner) takeTurn() (key hal.Path, c change, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.waiting) == 0 || r.ctx.Err() != nil {
		r.workers--
		return key, c, false
	}
	key = r.waiting[0]
	r.waiting = r.waiting[1:]
	c = r.runs[key][0]
	r.runs[key] = r.runs[key][1:]
	return key, c, true
}

func (r *runner) endTurn(key hal.Path, c change, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil && r.ctx.Err() == nil {
		r.warnLocked(c, err)
	}
	if len(r.runs[key]) > 0 {
		r.waiting = append(r.waiting, key)
	} else {
		delete(r.runs, key)
	}
}

// warnLocked logs up to ten times a second.
func (r *runner) warnLocked(c change, err error) {
	if time.Since(r.warnedAt) > 100*time.Millisecond {
		r.warnedAt = time.Now()
		r.log.Warn("a hook failed", "command", r.hook.Command[0], "peer", c.session.Path.Peer, "error", err)
	}
}
