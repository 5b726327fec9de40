package pace

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestJitterStaysWithinTheRFC(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		interval := time.Duration(rapid.Int64Range(1000, math.MaxUint32).Draw(t, "microseconds")) * time.Microsecond
		multiplier := rapid.Uint8Range(1, 3).Draw(t, "multiplier")
		last := Instant(rapid.Int64Range(1, 1<<60).Draw(t, "last"))
		w := NewWindow(interval, multiplier)
		longest := interval
		if multiplier == 1 {
			longest = interval * 9 / 10
		}
		first := time.Duration(w.Next(last, 0) - last)
		final := time.Duration(w.Next(last, math.MaxUint32) - last)
		if first < interval*3/4 || final > longest || first > final {
			t.Errorf("gaps run from %v to %v", first, final)
		}
	})
}

func TestSessionsShareWakeUpsAndKeepRandomGaps(t *testing.T) {
	const start = Instant(time.Hour)
	const length = Instant(10 * time.Second)
	random := rand.New(rand.NewPCG(1, 2))
	wakeUps := map[Instant]int{}
	const sessions = 300
	for i := range sessions {
		interval := []time.Duration{10, 10, 35, 200}[i%4] * time.Millisecond
		w := NewWindow(interval, 3)
		gaps := map[Instant]int{} // by hundredths of the interval
		count := 0
		for last := start + Instant(random.Int64N(int64(interval))); last < start+length; count++ {
			next := w.Next(last, random.Uint32())
			gaps[(next-last)*100/Instant(interval)]++
			wakeUps[next]++
			last = next + Instant(50*time.Microsecond)
		}
		for percent, n := range gaps {
			if n > count/3 {
				t.Fatalf("at %v, %d of %d gaps are %d%% of the interval", interval, n, count, percent)
			}
		}
	}
	if perSecond := len(wakeUps) / 10; perSecond > 465 {
		t.Errorf("there are %d wake-ups a second", perSecond)
	}
	for at, n := range wakeUps {
		if n > sessions/2 {
			t.Fatalf("%d sessions have fallen into step at %d", n, at)
		}
	}
}

func TestNowIsTheKernelsClock(t *testing.T) {
	read := func() Instant {
		var ts unix.Timespec
		if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts); err != nil {
			t.Fatal(err)
		}
		return Instant(ts.Nano())
	}
	before := read()
	now := Now()
	after := read()
	if now < before || now > after+Instant(100*time.Microsecond) {
		t.Errorf("%d is not between %d and %d", now, before, after)
	}
}

func TestWhichFailuresAPauseExplains(t *testing.T) {
	const ms = time.Millisecond
	const end = Instant(time.Hour)
	s := hal.Session{Packet: wire.Packet{DetectMult: 3}, Interval: 100 * ms, DetectionTime: 900 * ms}
	for _, c := range []struct {
		name          string
		length, after time.Duration
		explains      bool
	}{
		{"past the peer's detection time", 350 * ms, ms, true},
		{"begun while the timer slept", 210 * ms, ms, true},
		{"too short", 150 * ms, ms, false},
		{"the peer's Down was lost, and we expired", 350 * ms, 900 * ms, true},
		{"long over", 350 * ms, 2000 * ms, false},
		{"after the failure", 350 * ms, -1000 * ms, false},
	} {
		got := Pause{End: end, Length: c.length}.Explains(s, end+Instant(c.after))
		if (got == c.length) != c.explains || got != 0 && got != c.length {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
