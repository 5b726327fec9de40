// Package pace holds the time arithmetic that the software and ebpf backends
// share.
package pace

import (
	"math"
	"math/bits"
	"time"

	"golang.org/x/sys/unix"
)

// An Instant is a reading of CLOCK_MONOTONIC, the clock of the kernel programs.
type Instant int64

// Now reads the clock. It goes by way of package time, which reads the same clock
// without a system call.
func Now() Instant { return origin.instant + Instant(time.Since(origin.time)) }

// origin ties the monotonic readings of package time to the kernel's.
var origin = findOrigin()

// findOrigin takes the best of several readings, since any one may be interrupted.
func findOrigin() (best Converter) {
	leastError := time.Duration(math.MaxInt64)
	for range 16 {
		var ts unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // this clock always exists
		if took := time.Since(before); took < leastError {
			leastError = took
			best = Converter{instant: Instant(ts.Nano()), time: before}
		}
	}
	return best
}

// A Converter turns Instants into Times, from one reading of both clocks.
type Converter struct {
	instant Instant
	time    time.Time
}

// NewConverter reads both clocks.
func NewConverter() Converter {
	now := time.Now()
	return Converter{instant: origin.instant + Instant(now.Sub(origin.time)), time: now}
}

// Time returns the time of i. The zero Instant is the zero Time.
func (c Converter) Time(i Instant) time.Time {
	if i == 0 {
		return time.Time{}
	}
	return c.time.Add(time.Duration(i - c.instant))
}

// Grace returns how long expiries wait after a timer woke up that late. If the
// whole machine stood still, the peer's packets are yet to arrive. The kernel
// program computes the same.
func Grace(late Instant) Instant {
	const shortest, longest = Instant(2 * time.Millisecond), Instant(50 * time.Millisecond)
	return min(max(late/2, shortest), longest)
}

// A Window is the range in which the next periodic packet may leave, counted
// from the previous one (RFC 5880 §6.8.7). The zero Window means never.
//
// Packets leave on ticks, so that sessions share wake-ups. There is one tick in each
// Step, and at least one in every window. A session picks among those at random. The
// ticks are irregular too, so its gaps vary even where it has no choice.
type Window struct {
	Earliest, Width time.Duration
	Step            time.Duration
	GridBits        int
}

// longestStep is the longest that fits the window of a 10 ms interval. Slower sessions
// use it too, so that all share the same ticks and none are sent in great bursts.
const longestStep = 1914 * time.Microsecond

// LongestTickGap is the most time between two ticks.
const LongestTickGap = Instant(longestStep + longestStep/7)

// tick returns the time of tick number n, which is in the first seventh of its step.
func tick(n, step Instant) Instant {
	const odd = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio
	hash := uint64(n) * odd
	hash ^= hash >> 32
	hash *= odd
	return n*step + Instant(hash>>32)*(step/7)>>32
}

// lastTick returns the number of the last tick that is not after t.
func lastTick(t, step Instant) Instant {
	n := t / step
	if tick(n, step) > t {
		return n - 1
	}
	return n
}

// TickBefore returns the last tick that is not after a deadline. A detection timer that
// is looked at then has nearly always been put off, and costs no wake-up of its own.
func TickBefore(deadline Instant) Instant {
	const step = Instant(longestStep)
	return tick(lastTick(deadline, step), step)
}

// NewWindow returns the window for an interval. It closes a little early, which
// leaves room for a late wake-up.
func NewWindow(interval time.Duration, multiplier uint8) Window {
	if interval == 0 {
		return Window{}
	}
	latest := interval
	if multiplier == 1 {
		latest -= interval / 10
	}
	earliest := interval - interval/4
	width := latest - earliest
	width -= max(width/8, min(width/3, 250*time.Microsecond))
	step := longestStep
	for step+step/7 > width && step > 1 {
		step /= 2
	}
	const coarsest = 1 << 20 // about a millisecond
	gridBits := bits.Len64(uint64(min(width/2, coarsest))|1) - 1
	return Window{Earliest: earliest, Width: width, Step: step, GridBits: gridBits}
}

// Next returns when to send after a packet at last. The kernel program computes
// the same.
func (w Window) Next(last Instant, random uint32) Instant {
	step := Instant(w.Step)
	opens := last + Instant(w.Earliest)
	first := lastTick(opens-1, step) + 1
	ticks := lastTick(opens+Instant(w.Width), step) - first + 1
	return tick(first+Instant(random)*ticks>>32, step)
}
