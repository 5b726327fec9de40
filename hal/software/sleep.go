package software

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

// This file is the loop's sleep, and what it makes of waking late.

const (
	// stallLimit is how late a wake-up must be to count as a stall.
	stallLimit = pace.Instant(time.Millisecond)
	// longestStep is how long the work between two readings of the clock must take for that.
	longestStep = pace.Instant(5 * time.Millisecond)
)

// sleep waits until next, or a command, or a packet that cannot wait.
func (l *loop) sleep(next pace.Instant) {
	now := pace.Now()
	l.pauses.afterWork(now)
	l.effort.Busy += time.Duration(now - l.wokeAt)
	l.meter.Note(&l.effort, now)
	next = l.in.Until(now, next)
	l.sleeping.Store(true)
	if len(l.commands) == 0 && next > now {
		rung := l.in.Sleep(next-now, l.doorbell)
		if rung {
			var count [8]byte
			_, _ = unix.Read(l.doorbell, count[:])
		}
	}
	l.sleeping.Store(false)

	woke := pace.Now()
	l.noteLateness(woke, woke-max(next, l.now))
	l.pauses.afterSleep(next, woke)
	l.now = woke
	l.wokeAt = woke
}

// advance moves the loop's time on while it is awake. The host may stall then too.
func (l *loop) advance(now pace.Instant) {
	if took := now - l.now; took > longestStep {
		l.startGrace(now, took)
	}
	l.now = now
}

func (l *loop) startGrace(now, stall pace.Instant) {
	l.graceUntil = max(l.graceUntil, now+pace.Grace(stall))
	l.stall.Note(pace.Pause{End: now, Length: time.Duration(stall)})
}

// noteLateness counts a wake-up unless it was early, and starts a grace after a stall.
func (l *loop) noteLateness(woke, late pace.Instant) {
	if late < 0 {
		return
	}
	if late > stallLimit {
		l.startGrace(woke, late)
	}
	bucket := 0
	for bucket < len(l.lateness)-1 && time.Duration(late) > hal.LatenessBound(bucket) {
		bucket++
	}
	l.lateness[bucket].Add(1)
	l.latenessSum.Add(int64(late))
}
