package pace

import (
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	// LoadWindow is the least time that a load is taken over.
	LoadWindow = 200 * time.Millisecond
	// A clock is overloaded once it was fullShare busy, with one packet in lateOneIn late, for lateWindows
	// in a row. A pause of the host makes one, however long it is.
	fullShare   = 0.8
	lateOneIn   = 20
	lateWindows = 3
	// loadMemory is how long a load holds without news. A clock that has any session is heard of sooner.
	loadMemory = Instant(3 * time.Second)
)

// An Effort is what a clock has done since it began. The kernel program keeps the same.
type Effort struct {
	Busy        time.Duration
	Sends, Late uint64 // of periodic packets
	Lateness    Pause  // the worst of late: by how much a packet was late, and when it left
}

// NoteSend counts a periodic packet. It is late past a quarter of its interval.
func (e *Effort) NoteSend(w Window, due, now Instant) {
	e.Sends++
	late := time.Duration(now - due)
	if late <= w.Earliest/3 {
		return
	}
	e.Late++
	if 2*late >= e.Lateness.Length || now-e.Lateness.End > pauseMemory {
		e.Lateness = Pause{End: now, Length: late}
	}
}

// A Meter makes a load of a clock's efforts. One goroutine notes them, and any may read.
type Meter struct {
	last       Effort
	lateInARow int

	mu     sync.Mutex
	lastAt Instant
	load   hal.Load
}

// Note takes the effort up to now. It is cheap enough for every turn of a loop.
func (m *Meter) Note(e *Effort, now Instant) {
	window := time.Duration(now - m.lastAt)
	if window < LoadWindow {
		return
	}
	share := min(1, float64(e.Busy-m.last.Busy)/float64(window))
	m.lateInARow++
	if share < fullShare || (e.Late-m.last.Late)*lateOneIn <= e.Sends-m.last.Sends {
		m.lateInARow = 0
	}
	m.last = *e
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lastAt = now
	m.load = hal.Load{Share: share, Late: m.lateInARow >= lateWindows}
}

// Report enters the load into a usage, and an overload as its problem.
func (m *Meter) Report(u *hal.Usage, now Instant) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if now-m.lastAt < loadMemory {
		u.Load = m.load
	}
	u.Load.Measured = true
	if u.Load.Late && u.Problem == "" {
		u.Problem = "it has more packets than its clock can do, so they leave late; give sessions slower timers"
	}
}

// Blame enters into a failure of s how long the host was paused, or else how late its packets were,
// if that accounts for it.
func Blame(failure *hal.Event, s hal.Session, at Instant, pause, lateness Pause) {
	failure.Paused = pause.Explains(s, at)
	if failure.Paused == 0 {
		failure.Late = lateness.Explains(s, at)
	}
}
