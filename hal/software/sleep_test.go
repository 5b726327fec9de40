package software

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

func TestAStallWhileTheLoopIsAwakeEarnsAGrace(t *testing.T) {
	r := newRig(t)
	r.program()
	const stall = pace.Instant(2 * detection)
	r.loop.advance(r.loop.now + stall)
	r.pass(time.Duration(pace.Grace(stall)) - time.Microsecond)
	r.expectNoEvent()
	r.pass(time.Microsecond)
	r.expectEvents(1, hal.Expired)
}

func TestWhatArrivesDuringAGraceIsReadBeforeAnExpiry(t *testing.T) {
	r := newRig(t)
	r.program()
	l := r.loop
	l.advance(l.now + pace.Instant(2*detection))
	r.pass(0) // which finds nothing to read
	waiting := r.arrival(peerUp)
	waiting.At += pace.Instant(time.Millisecond)

	// A round sends before it reads.
	l.now = l.graceUntil
	l.schedule.sweep(l.now, l.visit)
	l.deliver(waiting)
	r.pass(0)
	r.expectNoEvent()
}
