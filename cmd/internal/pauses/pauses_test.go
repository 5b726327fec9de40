package pauses

import (
	"testing"
	"time"
)

func TestWhatCountsAsAPause(t *testing.T) {
	const ms = time.Millisecond
	var zero time.Time
	late := func(from, to time.Duration) sighting { return sighting{late: []span{{zero.Add(from), zero.Add(to)}}} }
	stolen := func(d time.Duration) (s sighting) {
		s.noteTheft(d, zero.Add(theftPeriod))
		return s
	}
	for name, test := range map[string]struct {
		cores []sighting
		want  time.Duration
	}{
		"nothing":              {[]sighting{{}, {}}, 0},
		"all cores together":   {[]sighting{late(0, 100*ms), late(4*ms, 101*ms)}, 96 * ms},
		"one core alone":       {[]sighting{late(0, 100*ms), {}}, 0},
		"one after the other":  {[]sighting{late(0, 100*ms), late(95*ms, 200*ms)}, 0},
		"one core was stolen":  {[]sighting{{}, stolen(40 * ms)}, 40 * ms},
		"a little was stolen":  {[]sighting{stolen(10 * ms), stolen(20 * ms)}, 0},
		"before the time":      {[]sighting{late(-90*ms, -10*ms)}, 0},
		"the only core paused": {[]sighting{late(0, 20*ms)}, 20 * ms},
	} {
		if got := recordOf(test.cores, Shortest).Longest(zero, zero.Add(time.Second)); got != test.want {
			t.Errorf("%s: the pause is %v, want %v", name, got, test.want)
		}
	}
}
