package software

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

// runConvoys has sessions send for a minute. It returns each one's gaps, and the packets of each wake-up.
func runConvoys(intervals []time.Duration) (gaps [][]time.Duration, wakeUps map[pace.Instant]int) {
	const start = pace.Instant(time.Hour)
	random := rand.New(rand.NewPCG(1, 2))
	due := make([]pace.Instant, len(intervals))
	for i, interval := range intervals {
		due[i] = start + pace.Instant(random.Int64N(int64(interval)))
	}
	gaps = make([][]time.Duration, len(intervals))
	wakeUps = map[pace.Instant]int{}
	var all convoys
	for now := start; now < start+pace.Instant(time.Minute); now = slices.Min(due) {
		for i, interval := range intervals {
			if due[i] == now {
				wakeUps[now]++
				due[i] = all.next(pace.NewWindow(interval, 3), now, random.Uint32(), len(intervals))
				gaps[i] = append(gaps[i], time.Duration(due[i]-now))
			}
		}
	}
	return gaps, wakeUps
}

func TestALightLoadSharesWakeUps(t *testing.T) {
	for _, c := range []struct {
		sessions int
		interval time.Duration
		most     int
	}{
		{10, 200 * time.Millisecond, 12},
		{100, 10 * time.Millisecond, 300},
		{fewSessions, 10 * time.Millisecond, 460},
		{500, 10 * time.Millisecond, 470},
	} {
		_, wakeUps := runConvoys(slices.Repeat([]time.Duration{c.interval}, c.sessions))
		if perSecond := len(wakeUps) / 60; perSecond > c.most {
			t.Errorf("%d sessions at %v take %d wake-ups a second", c.sessions, c.interval, perSecond)
		}
	}
}

func TestConvoysKeepGapsRandomAndBurstsSmall(t *testing.T) {
	const ms = time.Millisecond
	intervals := slices.Repeat([]time.Duration{10 * ms, 100 * ms, 200 * ms, 300 * ms}, 30)
	gaps, wakeUps := runConvoys(intervals)
	for i, interval := range intervals {
		slices.Sort(gaps[i])
		own := gaps[i]
		middleHalf := own[len(own)*3/4] - own[len(own)/4]
		if own[0] < interval*3/4 || own[len(own)-1] > interval || middleHalf < interval/16 {
			t.Fatalf("at %v the gaps are %v", interval, own)
		}
	}
	for _, packets := range wakeUps {
		if packets > maxFastConvoy {
			t.Fatalf("%d sessions have fallen into step", packets)
		}
	}
}
