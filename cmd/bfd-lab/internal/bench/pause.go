package bench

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

// A virtual machine is at times paused by its host. A run with a pause in it says nothing
// about any speaker, so a sentinel on each core watches for one: a thread at the highest
// priority that only sleeps, and notes when it wakes late.
const (
	// A sentinel sleeps for closeWatch where a short pause fails sessions, and for
	// distantWatch where its own wake-ups would be in the figures.
	closeWatch   = 4 * time.Millisecond
	distantWatch = 50 * time.Millisecond

	// shortestPause is a little less than what a session at 3 × 10 ms can spare.
	shortestPause = 15 * time.Millisecond
	// A core is paused too if the host takes shortestTheft of it within theftPeriod.
	// The kernel counts that in hundredths of a second.
	shortestTheft = 30 * time.Millisecond
	theftPeriod   = 100 * time.Millisecond

	attempts = 3
	// repeatBudget bounds the time that a whole run spends on second and third attempts.
	repeatBudget = 2 * time.Minute
)

func notMeasurable(pause time.Duration) string {
	return "not measurable: the machine was paused for " + millis(pause)
}

// undisturbed repeats run until the machine was not paused during it, or run says that its
// result stands all the same. If it has to give up, it returns the last pause.
func (b *bench) undisturbed(watch time.Duration, run func() (stands bool)) time.Duration {
	return b.repeat(func() time.Duration {
		stop := watchForPauses(watch)
		stands := run()
		pause := stop()
		if stands {
			return 0
		}
		return pause
	})
}

// repeat calls attempt until that reports no pause, as often as the budget allows.
func (b *bench) repeat(attempt func() (pause time.Duration)) time.Duration {
	pause := attempt()
	for n := 1; n < attempts && pause > 0 && b.repeatsLeft > 0; n++ {
		fmt.Printf("  the machine was paused for %s; trying again\n", millis(pause))
		start := time.Now()
		pause = attempt()
		b.repeatsLeft -= time.Since(start)
	}
	return pause
}

// A span is a time during which a sentinel should have run, and did not.
type span struct{ from, to time.Time }

// A sighting is what the sentinel of one core has seen.
type sighting struct {
	late   []span
	stolen time.Duration // the most within one theftPeriod
}

// watchForPauses starts the sentinels. Stop returns the longest pause, or zero.
func watchForPauses(sleep time.Duration) (stop func() time.Duration) {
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
		running.Go(func() { sightings[i] = sentinel(own, sleep, &stopped) })
		core++
	}
	return func() time.Duration {
		stopped.Store(true)
		running.Wait()
		return longestPause(sightings)
	}
}

func sentinel(core int, sleep time.Duration, stopped *atomic.Bool) (seen sighting) {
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
		if now.Sub(due) >= shortestPause {
			seen.late = append(seen.late, span{due, now})
		}
		if now.Sub(countedAt) >= theftPeriod {
			total := stolenTime(core)
			seen.stolen = max(seen.stolen, total-stolen)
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

// longestPause returns the longest time that was stolen from one core, or that all cores
// were late together. One late core alone may be the work of a speaker in the kernel.
func longestPause(sightings []sighting) (longest time.Duration) {
	together := sightings[0].late
	for _, seen := range sightings {
		together = overlaps(together, seen.late)
		if seen.stolen >= shortestTheft {
			longest = max(longest, seen.stolen)
		}
	}
	for _, s := range together {
		longest = max(longest, s.to.Sub(s.from))
	}
	return longest
}

// overlaps returns the spans that are in both lists, and long enough for a pause.
func overlaps(these, those []span) (both []span) {
	for _, a := range these {
		for _, b := range those {
			from := slices.MaxFunc([]time.Time{a.from, b.from}, time.Time.Compare)
			to := slices.MinFunc([]time.Time{a.to, b.to}, time.Time.Compare)
			if to.Sub(from) >= shortestPause {
				both = append(both, span{from, to})
			}
		}
	}
	return both
}
