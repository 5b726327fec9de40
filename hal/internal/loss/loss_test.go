package loss

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

const interval = 100 * time.Millisecond

func TestGapsThatAreLoss(t *testing.T) {
	for name, c := range map[string]struct {
		gaps []int // in percent of the interval
		want uint32
	}{
		"jitter":                      {[]int{75, 100, 88, 75, 100}, 0},
		"a sender that is late":       {[]int{100, 140, 100}, 0},
		"one lost between the least":  {[]int{75, 150, 75}, 1},
		"one lost between the most":   {[]int{100, 200, 100}, 1},
		"two lost":                    {[]int{225, 300, 90}, 4},
		"one held up":                 {[]int{160, 30, 90}, 0},
		"three held up":               {[]int{360, 0, 0, 10, 90}, 0},
		"one lost, and one held up":   {[]int{270, 10, 90}, 1},
		"early ones earn no credit":   {[]int{10, 10, 180, 90}, 1},
		"the last is still suspected": {[]int{90, 180}, 0},
	} {
		var e Estimate
		var lost uint32
		for _, gap := range c.gaps {
			lost += e.Hear(time.Duration(gap)*interval/100, interval)
		}
		if lost != c.want {
			t.Errorf("%s: %d are lost, want %d", name, lost, c.want)
		}
	}
}

func TestRandomLossIsEstimatedWithinTwoPercent(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for name, jitter := range map[string][2]float64{"full": {0.75, 1}, "narrow": {0.75, 0.9}, "none": {1, 1}} {
		var e Estimate
		var gap time.Duration
		var dropped, lost uint32
		for range 100000 {
			gap += time.Duration(float64(interval) * (jitter[0] + (jitter[1]-jitter[0])*random.Float64()))
			if random.IntN(10) == 0 {
				dropped++
				continue
			}
			lost += e.Hear(gap, interval)
			gap = 0
		}
		if 100*lost < 98*dropped || 100*lost > 102*dropped {
			t.Errorf("with %s jitter it counts %d of %d", name, lost, dropped)
		}
	}
}

func TestASpellEndsAfterAMinuteWithoutLoss(t *testing.T) {
	const start = pace.Instant(time.Hour)
	var tally Tally
	tally.Add(2, start)
	tally.Add(1, start+calmTime-1)
	if got := tally.At(start + calmTime); got != (hal.Loss{Counted: true, Packets: 3, Lately: 3}) {
		t.Errorf("within the spell it is %+v", got)
	}
	if got := tally.At(start + 2*calmTime); got != (hal.Loss{Counted: true, Packets: 3}) {
		t.Errorf("after the spell it is %+v", got)
	}
	tally.Add(1, start+2*calmTime)
	if got := tally.At(start + 2*calmTime); got != (hal.Loss{Counted: true, Packets: 4, Lately: 1}) {
		t.Errorf("in the next it is %+v", got)
	}
}
