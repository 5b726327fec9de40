package pace

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A Pause is a time for which the whole host stood still, as virtual machines do. It is
// measured by how late a timer was, so the host may have stopped somewhat earlier.
type Pause struct {
	End    Instant
	Length time.Duration
}

// pauseMemory is how long a pause is not replaced by a shorter one. A host that runs
// again has much to catch up on, and its next timers are late too.
const pauseMemory = Instant(2 * time.Second)

// Note makes p the later pause, unless p is longer and still recent.
func (p *Pause) Note(later Pause) {
	if later.Length >= p.Length || later.End-p.End > pauseMemory {
		*p = later
	}
}

// Explains returns the length of the pause if it accounts for a failure of s at the
// given time, and otherwise zero. It is the value for hal.Event.Paused.
func (p Pause) Explains(s hal.Session, failedAt Instant) time.Duration {
	// Whichever end has the shorter detection time gives up first.
	detection := s.DetectionTime
	if peers := time.Duration(s.Packet.DetectMult) * s.Interval; peers != 0 {
		detection = min(detection, peers)
	}
	// The timer that was late had slept for up to an interval, which the pause may have covered.
	longEnough := p.Length >= max(detection-s.Interval, detection/2)
	start := p.End - Instant(p.Length+s.Interval)
	lastEffect := p.End + Grace(Instant(p.Length)) + Instant(s.DetectionTime)
	if !longEnough || failedAt < start || failedAt > lastEffect {
		return 0
	}
	return p.Length
}
