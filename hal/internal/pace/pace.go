// Package pace holds the time arithmetic that the software and ebpf backends
// share.
package pace

import (
	"math"
	"math/bits"
	"time"

	"golang.org/x/sys/unix"
)

// An Instant is a reading of the host's CLOCK_MONOTONIC, the clock of the kernel programs.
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
	best.instant -= Instant(namespaceOffset("monotonic"))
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
	const shortest = Instant(2 * time.Millisecond)
	const longest = Instant(50 * time.Millisecond)
	return min(max(late/2, shortest), longest)
}

// A Window is the range in which the next periodic packet may leave, counted
// from the previous one (RFC 5880 §6.8.7). The zero Window means never.
//
// Packets leave on ticks, so that sessions share wake-ups. A session picks among those
// in its window at random. Each tick is itself late by a random time, so gaps vary even
// where there is no choice. A window without a tick, which only an interval under 14 ms
// can have, falls back on the multiples of two to the power of GridBits. It always holds
// two of those or more.
type Window struct {
	Earliest, Width time.Duration
	GridBits        int
}

// There are 455 ticks a second. A session at 10 ms sends on every fourth.
const (
	tickStep   = Instant(2200 * time.Microsecond)
	tickSpread = Instant(800 * time.Microsecond)

	// LongestTickGap is the most time between two ticks.
	LongestTickGap = tickStep + tickSpread
)

// tick returns the time of tick number n.
func tick(n Instant) Instant {
	hash := uint64(n) * 0x9e3779b97f4a7c15
	hash = (hash ^ hash>>32) * 0xd6e8feb86659fd93
	return n*tickStep + Instant(hash>>32)*tickSpread>>32
}

// lastTick returns the number of the last tick that is not after t.
func lastTick(t Instant) Instant {
	n := t / tickStep
	if tick(n) > t {
		return n - 1
	}
	return n
}

// TickBefore returns the last tick that is not after a deadline. A detection timer that
// is looked at then has nearly always been put off, and costs no wake-up of its own.
func TickBefore(deadline Instant) Instant { return tick(lastTick(deadline)) }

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
	const coarsest = 1 << 20 // about a millisecond
	return Window{Earliest: earliest, Width: width, GridBits: bits.Len64(uint64(min(width/2, coarsest))|1) - 1}
}

// Next returns when to send after a packet at last. The kernel program computes
// the same.
func (w Window) Next(last Instant, random uint32) Instant {
	before := last + Instant(w.Earliest) - 1
	end := last + Instant(w.Earliest+w.Width)
	first := lastTick(before) + 1
	if ticks := lastTick(end) + 1 - first; ticks > 0 {
		return tick(first + Instant(random)*ticks>>32)
	}
	first = before>>w.GridBits + 1
	points := end>>w.GridBits + 1 - first
	return (first + Instant(random)*points>>32) << w.GridBits
}
