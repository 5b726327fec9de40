// Package pace holds the time arithmetic that the software and ebpf backends
// share. It has no state.
package pace

import (
	"math/bits"
	"time"

	"golang.org/x/sys/unix"
)

// An Instant is a reading of CLOCK_MONOTONIC, the clock of the kernel programs.
type Instant int64

// Now reads the clock.
func Now() Instant {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // this clock always exists
	return Instant(ts.Nano())
}

// A Converter turns Instants into Times, from one reading of both clocks.
type Converter struct {
	instant Instant
	time    time.Time
}

// NewConverter reads both clocks.
func NewConverter() Converter { return Converter{instant: Now(), time: time.Now()} }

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
// Packets leave on multiples of two to the power of GridBits, so that sessions
// share wake-ups. The window always holds two such points or more.
type Window struct {
	Earliest, Width time.Duration
	GridBits        int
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
	const coarsest = 1 << 20 // about a millisecond
	return Window{Earliest: earliest, Width: width, GridBits: bits.Len64(uint64(min(width/2, coarsest))|1) - 1}
}

// Next returns when to send after a packet at last. The kernel program computes
// the same.
func (w Window) Next(last Instant, random uint32) Instant {
	first := (last+Instant(w.Earliest)-1)>>w.GridBits + 1
	points := (last+Instant(w.Earliest+w.Width))>>w.GridBits - first + 1
	return (first + Instant(random)*points>>32) << w.GridBits
}
