package pace

import (
	"math"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

func TestALoadIsAProblemOnlyWhilePacketsStayLate(t *testing.T) {
	var meter Meter
	var effort Effort
	window := NewWindow(10*time.Millisecond, 3)
	now := Instant(time.Hour)
	meter.Note(&effort, now)
	for _, step := range []struct {
		what       string
		length     time.Duration
		share      float64
		lateBy     time.Duration
		overloaded bool
	}{
		{"full, and on time", 2 * time.Second, 0.95, 2 * time.Millisecond, false},
		{"late for a moment", 400 * time.Millisecond, 1, 10 * time.Millisecond, false},
		{"late for long", 600 * time.Millisecond, 1, 10 * time.Millisecond, true},
		{"late for another reason", time.Second, 0.3, 10 * time.Millisecond, false},
	} {
		for range step.length / time.Millisecond {
			now += Instant(time.Millisecond)
			effort.Busy += time.Duration(step.share * float64(time.Millisecond))
			effort.NoteSend(window, now-Instant(step.lateBy), now)
			meter.Note(&effort, now)
		}
		var u hal.Usage
		meter.Report(&u, now)
		if math.Abs(u.Load.Share-step.share) > 0.01 || u.Load.Late != step.overloaded ||
			(u.Problem != "") != u.Load.Late {
			t.Errorf("%s, the load is %+v, and the problem %q", step.what, u.Load, u.Problem)
		}
	}
	var u hal.Usage
	meter.Report(&u, now+Instant(time.Minute))
	if u.Load != (hal.Load{Measured: true}) {
		t.Errorf("a clock that sleeps has the load %+v", u.Load)
	}
}

func TestLatenessIsBlamedIfItIsEnough(t *testing.T) {
	s := hal.Session{Interval: 10 * time.Millisecond, DetectionTime: 30 * time.Millisecond}
	s.Packet.DetectMult = 3
	now := Instant(time.Hour)
	long := Pause{End: now, Length: 25 * time.Millisecond}
	for _, c := range []struct {
		pause, lateness Pause
		want            time.Duration
	}{
		{Pause{}, long, long.Length},
		{long, long, 0},
		{Pause{}, Pause{End: now, Length: 5 * time.Millisecond}, 0},
		{Pause{}, Pause{End: now - Instant(time.Second), Length: long.Length}, 0},
	} {
		var failure hal.Event
		Blame(&failure, s, now, c.pause, c.lateness)
		if failure.Late != c.want {
			t.Errorf("%+v gives %v", c, failure.Late)
		}
	}
}
