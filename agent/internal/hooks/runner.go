package hooks

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	maxWorkers = 32 // commands of one hook at a time
	// maxQueue is how many runs of one hook may wait for one session. The oldest
	// is dropped, so the last run always has the present state.
	maxQueue = 32
	// maxQueues is how many sessions may wait for one hook.
	maxQueues = config.MaxSessions
	maxOutput = 512 // bytes of a failed command's output in the log
)

// A runner runs one hook.
type runner struct {
	*Hooks
	hook *config.Hook

	mu       sync.Mutex
	queues   map[hal.Path][]change // has a key while that session is waiting or running
	waiting  []hal.Path
	workers  int
	warnedAt time.Time
}

func (h *Hooks) newRunner(hook *config.Hook) *runner {
	return &runner{Hooks: h, hook: hook, queues: map[hal.Path][]change{}}
}

// offer queues a run. It never blocks.
func (r *runner) offer(c change) {
	if !r.wants(c) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	key := c.session.Path
	queue, known := r.queues[key]
	if len(queue) == maxQueue || !known && len(r.queues) == maxQueues {
		r.warn(c, errors.New("it is too slow, so a run that was waiting is dropped"))
		if !known {
			return
		}
		queue = queue[1:]
	}
	if r.queues[key] = append(queue, c); known {
		return
	}
	if r.waiting = append(r.waiting, key); r.workers < maxWorkers {
		r.workers++
		r.running.Go(r.work)
	}
}

func (r *runner) work() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.waiting) > 0 && r.ctx.Err() == nil {
		key := r.waiting[0]
		c := r.queues[key][0]
		r.waiting, r.queues[key] = r.waiting[1:], r.queues[key][1:]
		r.mu.Unlock()
		err := r.run(c)
		r.mu.Lock()
		if err != nil && r.ctx.Err() == nil {
			r.warn(c, err)
		}
		if len(r.queues[key]) > 0 {
			r.waiting = append(r.waiting, key)
		} else {
			delete(r.queues, key)
		}
	}
	r.workers--
}

// warn logs up to ten times a second. The caller holds the lock.
func (r *runner) warn(c change, err error) {
	if time.Since(r.warnedAt) > 100*time.Millisecond {
		r.warnedAt = time.Now()
		r.log.Warn("a hook failed", "command", r.hook.Command[0], "peer", c.session.Path.Peer, "error", err)
	}
}

func (r *runner) run(c change) error {
	ctx, cancel := context.WithTimeout(r.ctx, r.hook.Timeout)
	defer cancel()
	var output head
	cmd := exec.CommandContext(ctx, r.hook.Command[0], r.hook.Command[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = c.environment(), &output, &output
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, 100*time.Millisecond
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		return err
	}
	_ = syscall.Setpriority(syscall.PRIO_PGRP, cmd.Process.Pid, 0) // it inherited the agent's; it may be gone by now
	switch err := cmd.Wait(); {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("it was killed after its timeout of %v", r.hook.Timeout)
	default:
		return fmt.Errorf("%w: %s", err, strings.TrimSpace(string(output)))
	}
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(b []byte) (int, error) {
	*h = append(*h, b[:min(len(b), maxOutput-len(*h))]...)
	return len(b), nil
}

func (c change) environment() []string {
	s, local, diagnostic := c.session, "", ""
	if s.Path.Local.IsValid() {
		local = s.Path.Local.String()
	}
	if !s.Opaque {
		diagnostic = s.Diag.String()
	}
	return []string{
		"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
		"BFD_STATE=" + c.to.String(), "BFD_PREVIOUS_STATE=" + c.from.String(), "BFD_REASON=" + c.reason,
		"BFD_TIME=" + c.at.UTC().Format(time.RFC3339Nano), "BFD_DIAGNOSTIC=" + diagnostic,
		"BFD_SESSION=" + s.Name, "BFD_PEER=" + s.Path.Peer.String(), "BFD_LOCAL=" + local,
		"BFD_INTERFACE=" + s.Path.Interface, "BFD_MEMBER=" + s.Path.Member, "BFD_VRF=" + s.Path.VRF,
		"BFD_MULTIHOP=" + strconv.FormatBool(s.Path.Multihop),
		"BFD_LOCAL_DISCRIMINATOR=" + strconv.FormatUint(uint64(s.LocalDiscr), 10),
	}
}
