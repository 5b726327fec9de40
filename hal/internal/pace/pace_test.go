package pace

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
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
		if first < interval*3/4 || final > longest || first >= final {
			t.Errorf("gaps run from %v to %v", first, final)
		}
	})
}
