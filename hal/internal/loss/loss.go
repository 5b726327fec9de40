// Package loss counts the packets of a peer that did not arrive. Its twin is ../../ebpf/bpf/loss.h.
// It is pure, and each value belongs to one goroutine.
package loss

import (
	"math"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

// calmTime without loss ends a spell of it.
const calmTime = pace.Instant(time.Minute)

// A Tally is the packets that are known to be lost.
type Tally struct {
	Packets uint64
	InSpell uint16
	LastAt  pace.Instant
}

// Add counts packets that were found missing now.
func (t *Tally) Add(packets uint32, now pace.Instant) {
	t.InSpell = uint16(min(uint32(t.At(now).Lately)+packets, math.MaxUint16))
	t.Packets += uint64(packets)
	t.LastAt = now
}

// At returns the loss at a time.
func (t Tally) At(now pace.Instant) hal.Loss {
	loss := hal.Loss{Counted: true, Packets: t.Packets}
	if now < t.LastAt+calmTime {
		loss.Lately = t.InSpell
	}
	return loss
}

// An Estimate is the number of packets that the last gaps seem to have lost. They count only once
// the next packet is on time: if they were merely held up, they follow in a burst.
//
// Jitter makes a gap 75 to 100% of the interval (RFC 5880 §6.8.7), and so at least 150% if a packet is lost.
type Estimate uint8

// Hear takes the gap between two periodic packets, and returns how many are now known to be lost.
func (e *Estimate) Hear(gap, interval time.Duration) (lost uint32) {
	if 16*gap < 11*interval {
		*e = max(*e, 1) - 1
		return 0
	}
	lost = uint32(*e)
	*e = 0
	if 20*gap >= 29*interval {
		mean := interval * 7 / 8
		*e = Estimate(min((gap+mean/2)/mean-1, math.MaxUint8))
	}
	return lost
}

// Excuses reports whether a stall of this host may be the cause of a gap that it fell into. A stall
// is measured by a timer's lateness, and may have begun long before that was due.
func Excuses(stall, interval time.Duration) bool { return 16*stall >= interval }
