package bench

import (
	"testing"
	"time"
)

const ms = time.Millisecond

func TestAPausedRunIsRepeated(t *testing.T) {
	for _, test := range []struct {
		paused, runs int
		budget, want time.Duration
	}{
		{0, 1, time.Minute, 0},
		{2, 3, time.Minute, 0},
		{9, attempts, time.Minute, 100 * ms},
		{9, 1, 0, 100 * ms},
	} {
		b := &bench{repeatsLeft: test.budget}
		runs := 0
		got := b.repeat(func() time.Duration {
			runs++
			if runs <= test.paused {
				return 100 * ms
			}
			return 0
		})
		if got != test.want || runs != test.runs {
			t.Errorf("%+v: the pause is %v after %d runs", test, got, runs)
		}
	}
}

func TestTheLadderFindsEveryRung(t *testing.T) {
	for first := range rungs {
		for _, want := range append([]int{0}, rungs...) {
			if got := highestRung(first, func(n int) bool { return n <= want }); got != want {
				t.Errorf("from rung %d it finds %d, want %d", first, got, want)
			}
		}
	}
}

func TestACostIsJudgedAgainstTheCheaperBIRD(t *testing.T) {
	held := outcome{held: true}
	paused := outcome{pause: 100 * ms}
	cheaper := cost{cores: 0.5, packets: 1}
	dearer := cost{cores: 0.9, packets: 1}
	c := comparison{factors: map[string]float64{ebpf: 8}}
	for _, test := range []struct {
		own, birds cost
		text       string
		met        bool
	}{
		{cost{outcome: held, cores: 0.05}, cheaper, "5.0%, 10.0× less", true},
		{cost{outcome: held, cores: 0.1}, cheaper, "10.0%, 5.0× less", false},
		{cost{cores: 0.05}, cheaper, "5.0%, 10.0× less; not held: 0 Up", false},
		{cost{outcome: paused}, cheaper, "not measurable: the machine was paused for 100 ms", true},
		{cost{outcome: held, cores: 0.1}, cost{outcome: paused}, "10.0%, 9.0× less", true},
	} {
		text, met := c.describe(ebpf, map[string]cost{ebpf: test.own, bird: test.birds, bird3: dearer})
		if text != test.text || met != test.met {
			t.Errorf("got %q and %t, want %q and %t", text, met, test.text, test.met)
		}
	}
}
