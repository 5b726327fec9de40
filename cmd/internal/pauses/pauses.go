// Package pauses tells when the whole machine stood still, as virtual machines do. A sentinel on
// each core watches for that: a thread at the highest priority that only sleeps, and notes when
// it wakes late.
package pauses

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Shortest is the usual least that counts: a little less than what a session at 3 × 10 ms can spare.
	Shortest = 15 * time.Millisecond
	// A core is paused too if the host takes shortestTheft of it within theftPeriod.
	// The kernel counts that in hundredths of a second.
	shortestTheft = 30 * time.Millisecond
	theftPeriod   = 100 * time.Millisecond
)

// A Record is the pauses during one Watch.
type Record []span

// Longest returns the longest pause that reaches into the time from start to end, or zero.
func (r Record) Longest(start, end time.Time) (longest time.Duration) {
	for _, s := range r {
		if !s.to.Before(start) && !s.from.After(end) {
			longest = max(longest, s.to.Sub(s.from))
		}
	}
	return longest
}

// Watch starts sentinels that sleep for the given time. They may miss a shorter pause.
func Watch(sleep, shortest time.Duration) (stop func() Record) {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // it cannot fail for this thread
	var stopped atomic.Bool
	var running sync.WaitGroup
	sightings := make([]sighting, allowed.Count())
	core := 0
	for i := range sightings {
		for !allowed.IsSet(core) {
			core++
		}
		own := core
		running.Go(func() { sightings[i] = sentinel(own, sleep, shortest, &stopped) })
		core++
	}
	return func() Record {
		stopped.Store(true)
		running.Wait()
		return recordOf(sightings, shortest)
	}
}

// recordOf returns the times that were stolen from one core, and those in which all cores
// were late together. One late core alone may be the work of a speaker in the kernel.
func recordOf(sightings []sighting, shortest time.Duration) (r Record) {
	together := sightings[0].late
	for _, seen := range sightings {
		together = overlaps(together, seen.late, shortest)
		r = append(r, seen.stolen...)
	}
	return append(r, together...)
}

// A span is a time during which a sentinel should have run, and did not.
type span struct{ from, to time.Time }

// A sighting is what the sentinel of one core has seen.
type sighting struct {
	late   []span
	stolen []span // each as long as what the host took, and ending when that was counted
}

func (s *sighting) noteTheft(stolen time.Duration, countedAt time.Time) {
	if stolen >= shortestTheft {
		s.stolen = append(s.stolen, span{countedAt.Add(-stolen), countedAt})
	}
}

func sentinel(core int, sleep, shortest time.Duration, stopped *atomic.Bool) (seen sighting) {
	runtime.LockOSThread() // never unlocked, so that the thread ends with its priority
	var cores unix.CPUSet
	cores.Set(core)
	// Without these it takes more for a pause than is one, and so errs on the safe side.
	_ = unix.SchedSetaffinity(0, &cores)
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 99}, 0)

	stolen := stolenTime(core)
	countedAt := time.Now()
	request := unix.NsecToTimespec(int64(sleep))
	for now := time.Now(); !stopped.Load(); {
		due := now.Add(sleep)
		_ = unix.Nanosleep(&request, nil) // waking early does no harm
		now = time.Now()
		if now.Sub(due) >= shortest {
			seen.late = append(seen.late, span{due, now})
		}
		if now.Sub(countedAt) >= theftPeriod {
			total := stolenTime(core)
			seen.noteTheft(total-stolen, now)
			stolen = total
			countedAt = now
		}
	}
	return seen
}

// stolenTime returns how long the host has kept a core waiting.
func stolenTime(core int) time.Duration {
	data, _ := os.ReadFile("/proc/stat")
	_, rest, _ := strings.Cut(string(data), fmt.Sprintf("\ncpu%d ", core))
	const stealColumn = 7
	columns := strings.SplitN(rest, " ", stealColumn+2)
	if len(columns) <= stealColumn {
		return 0
	}
	ticks, _ := strconv.Atoi(columns[stealColumn])
	return time.Duration(ticks) * 10 * time.Millisecond
}

// overlaps returns the spans that are in both lists, and long enough for a pause.
func overlaps(these, those []span, shortest time.Duration) (both []span) {
	for _, a := range these {
		for _, b := range those {
			from := slices.MaxFunc([]time.Time{a.from, b.from}, time.Time.Compare)
			to := slices.MinFunc([]time.Time{a.to, b.to}, time.Time.Compare)
			if to.Sub(from) >= shortest {
				both = append(both, span{from, to})
			}
		}
	}
	return both
}
