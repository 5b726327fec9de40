package software

import (
	"log/slog"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// realTimePriority is below the kernel's interrupt threads, which run at 50.
	realTimePriority = 40
	loopNiceness     = -20
	// fastInterval is the slowest that is worth real-time priority.
	fastInterval = 50 * time.Millisecond
)

// A priority makes the loop's thread real-time only while a session needs that.
// The Go runtime sometimes spins waiting for another of its threads, which cannot
// run while every core has a real-time one. So there must be fewer of them than
// cores, on a machine that may hold many agents.
type priority struct {
	fast             int // sessions
	realTime, warned bool
}

func (*priority) start() {
	_ = unix.Setpriority(unix.PRIO_PROCESS, 0, loopNiceness) // only punctuality depends on it
	dropTimerSlack()
}

// dropTimerSlack keeps the kernel from delaying the thread's wake-ups to join them with others.
func dropTimerSlack() { _ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) }

func (p *priority) count(s *program, delta int) {
	if s == nil {
		return
	}
	sendsFast := s.Interval > 0 && s.Interval <= fastInterval
	detectsFast := s.DetectionTime > 0 && s.DetectionTime <= 3*fastInterval
	if sendsFast || detectsFast {
		p.fast += delta
	}
}

func (p *priority) follow(log *slog.Logger) {
	if p.realTime == (p.fast > 0) || runtime.NumCPU() == 1 {
		return
	}
	attr := unix.SchedAttr{Policy: unix.SCHED_NORMAL, Nice: loopNiceness, Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	p.realTime = p.fast > 0
	if p.realTime {
		attr.Policy = unix.SCHED_FIFO
		attr.Priority = realTimePriority
	}
	err := unix.SchedSetAttr(0, &attr, 0)
	dropTimerSlack() // the kernel resets it on the way back from real time
	if err != nil && !p.warned {
		p.warned = true
		log.Info("software timers run without real-time priority, which needs CAP_SYS_NICE", "error", err)
	}
}
