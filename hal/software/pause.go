package software

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

const (
	// shortestPause is the least that is looked into.
	shortestPause = pace.Instant(2 * time.Millisecond)
	// dearEvery is how often the readings of thread.queued and thread.stops are renewed.
	dearEvery = pace.Instant(time.Second)
)

// A thread is the kernel's account of the loop's thread since that began.
type thread interface {
	// usage returns how often it has blocked, and how long it has run.
	usage() (blocks int64, ran time.Duration)
	// queued returns how long it has waited for a CPU.
	queued() time.Duration
	// stops returns a number that grows whenever its process is stopped or frozen.
	stops() int64
}

// A pauseWatch tells a pause of the whole host from other reasons for which the loop is
// late. The kernel knows of those: the thread ran, or waited for a CPU, or blocked at work,
// or the process was stopped or frozen. Time that the kernel cannot account for is time in
// which it did not run either. A pause that finds the thread awake may be charged to it, and is then missed.
//
// How often the thread blocked around a sleep says nothing. After a pause all threads wake at once, and
// Go's scheduler often blocks this one again for a moment.
type pauseWatch struct {
	thread thread
	last   pace.Pause

	checkedAt pace.Instant // when blocks and ran were read
	blocks    int64
	ran       time.Duration
	dearAt    pace.Instant // when queued and stops were
	queued    time.Duration
	stops     int64
}

// afterWork judges the time since the loop woke.
func (w *pauseWatch) afterWork(now pace.Instant) {
	blocks := w.blocks
	pause := w.unexplained(now, now-w.checkedAt)
	if w.blocks == blocks {
		w.note(now, pause)
	}
}

// afterSleep judges a sleep that began with afterWork, and was due to end at a time.
func (w *pauseWatch) afterSleep(due, woke pace.Instant) {
	pause := w.unexplained(woke, woke-max(due, w.checkedAt))
	w.note(woke, pause)
}

// unexplained renews the readings, and returns the part of a delay that they do not account for.
func (w *pauseWatch) unexplained(now, late pace.Instant) time.Duration {
	before := *w
	w.checkedAt = now
	w.blocks, w.ran = w.thread.usage()
	if late < shortestPause && now < w.dearAt+dearEvery {
		return 0
	}
	w.dearAt = now
	w.queued = w.thread.queued()
	w.stops = w.thread.stops()
	if before.checkedAt == 0 || w.stops != before.stops {
		return 0
	}
	return time.Duration(late) - (w.ran - before.ran) - (w.queued - before.queued)
}

func (w *pauseWatch) note(end pace.Instant, length time.Duration) {
	if pace.Instant(length) >= shortestPause {
		w.last.Note(pace.Pause{End: end, Length: length})
	}
}
