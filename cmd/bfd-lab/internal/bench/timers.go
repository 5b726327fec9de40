package bench

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// The measures of keeping time.

func (b *bench) growth() error {
	row := b.row("Machine CPU at 2,000, 4,000 and 8,000 × 100 ms", "linear")
	baseline := busy(b.scaled(3))
	for _, name := range b.among(ours) {
		var cores []float64
		for _, n := range []int{2000, 4000, 8000} {
			if err := b.each([]string{name}, sessions(n, 100), func(*trial) error {
				time.Sleep(3 * time.Second) // the agent returns memory meanwhile
				cores = append(cores, 100*(busy(b.scaled(4))-baseline))
				return nil
			}); err != nil {
				return err
			}
		}
		row.set(name, fmt.Sprintf("%.0f%%, %.0f%%, %.0f%%", cores[0], cores[1], cores[2]), cores[2] <= 4*1.25*cores[0])
	}
	return nil
}

func (b *bench) hold() (err error) {
	for _, c := range []struct {
		name string
		workload
	}{
		{ebpf, sessions(10000, 10)},
		{ebpf, sessions(16000, 50)},
		{ebpf, sessions(2000, 3.3)},
		{software, sessions(3000, 10)},
	} {
		row := b.row(fmt.Sprintf("%v for %.0f s", c.workload, b.scaled(60).Seconds()), "held")
		err = errors.Join(err, b.each([]string{c.name}, c.workload, func(t *trial) error {
			var cores float64
			o := b.holds(t, func() { cores = busy(b.scaled(60)) })
			row.set(t.name, fmt.Sprintf("%v; %.0f%% of a core", o, 100*cores), !o.missed())
			return nil
		}))
	}
	return err
}

// many runs the most sessions that we promise, with no setting but the timers.
func (b *bench) many() error {
	w := sessions(100000, 1000)
	w.stock = true
	row := b.row(w.String()+", with no setting changed", "held")
	return b.each([]string{ebpf}, w, func(t *trial) error {
		o := b.holds(t, func() { time.Sleep(b.scaled(10)) })
		text := o.String()
		if o.held {
			text = fmt.Sprintf("held; all Up after %.0f s; %.0f MB with the maps", t.allUp.Seconds(), t.megabytes())
		}
		row.set(t.name, text, !o.missed())
		return nil
	})
}

// rungs are the numbers of sessions that the ladder tries.
var rungs = []int{125, 250, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000, 8000, 12000, 16000, 24000, 32000}

// highestRung returns the most sessions that holds is true of, or zero. It takes a speaker
// that holds a load to hold less, and starts at the rung first.
func highestRung(first int, holds func(sessions int) bool) (most int) {
	low := 0
	high := len(rungs)
	for at := first; low < high; {
		if holds(rungs[at]) {
			most = rungs[at]
			low = at + 1
		} else {
			high = at
		}
		// A load far past what a speaker holds takes long to start, so it goes up by steps.
		at = min((low+high)/2, at+3)
	}
	return most
}

// ladder finds the most sessions that each speaker holds for a short while.
func (b *bench) ladder() (err error) {
	title := "Most sessions held at 10 ms"
	row := b.row(title, "16× and 4× BIRD's")
	bars := map[string]bar{}
	targets := map[string]float64{ebpf: 16, software: 4}
	firstRungs := map[string]int{bird: 2, frr: 1, ebpf: 10, software: 6}
	for _, name := range b.among([]string{bird, frr, ebpf, software}) {
		var last outcome // of the lowest rung that was not held
		most := highestRung(firstRungs[name], func(n int) bool {
			var o outcome
			err = errors.Join(err, b.each([]string{name}, sessions(n, 10), func(t *trial) error {
				if t.allUp > 0 {
					o = b.holds(t, func() { t.sleepUntilFailure(b.scaled(4)) })
				}
				return nil
			}))
			if !o.held {
				last = o
			}
			return o.held
		})
		text := thousands(most)
		met := true
		if last.pause > 0 {
			text = "at least " + text
		}
		bars[name] = bar{float64(most), text}
		if birds := bars[bird].value; birds > 0 && targets[name] > 0 {
			text += fmt.Sprintf(", %.1f×", float64(most)/birds)
			met = float64(most) >= targets[name]*birds
		}
		if last.pause > 0 {
			text += "; more is " + last.String()
		}
		row.set(name, text, met || last.pause > 0)
	}
	b.panel(title+" (more is better)", bars)
	return err
}

func (t *trial) sleepUntilFailure(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end) && t.far.Tally().Failures == 0; {
		time.Sleep(d / 8)
	}
}

func (b *bench) load() (err error) {
	w := sessions(1000, 10)
	for _, c := range []struct {
		beside            string
		perCore, priority int
		speakers          []string
	}{
		{"a SCHED_FIFO 50 loop on every core", 1, 50, []string{ebpf, bird}},
		{"eight busy loops a core", 8, 0, []string{ebpf, software, bird}},
	} {
		row := b.row(fmt.Sprintf("%v beside %s", w, c.beside), "held")
		err = errors.Join(err, b.each(c.speakers, w, func(t *trial) (err error) {
			o := b.holds(t, func() { err = spin(c.perCore, c.priority, b.scaled(5)) })
			row.set(t.name, o.String(), !o.missed())
			return err
		}))
	}
	return err
}

// fail cuts the first count peers, and waits until each has heard Down.
func (t *trial) fail(count int) error {
	if !within(10*time.Second, func() bool { return t.far.Tally().Up == t.sessions }) {
		return errors.New("the sessions are not Up")
	}
	time.Sleep(3 * t.interval)
	t.far.Reset()
	if err := t.far.Cut(count); err != nil {
		return err
	}
	time.Sleep(3*t.interval + 50*time.Millisecond)
	if !within(10*time.Second, func() bool { return t.far.Tally().Failures >= count }) {
		return errors.New("the cut went unnoticed")
	}
	return nil
}

func (b *bench) detection() error {
	w := sessions(20, 100)
	row := b.row("Down on the wire after the detection time of 3 × 100 ms", "never early, median ≤ 1 ms")
	bars := map[string]bar{}
	defer b.panel("Down on the wire after the detection time (less is better)", bars)
	return b.each(everyone, w, func(t *trial) error {
		var late []time.Duration
		var err error
		pause := b.undisturbed(distantWatch, func() bool {
			late, err = t.lateness()
			return false
		})
		if pause > 0 {
			row.set(t.name, notMeasurable(pause), true)
			return nil
		}
		if err != nil {
			return err
		}
		bars[t.name] = bar{median(late).Seconds(), millis(median(late)) + " late"}
		row.set(t.name, fmt.Sprintf("%s, from %s to %s", millis(median(late)), millis(slices.Min(late)),
			millis(slices.Max(late))), slices.Min(late) >= 0 && median(late) <= time.Millisecond)
		return nil
	})
}

// lateness fails every session three times, and returns how long after the detection
// time each Down came.
func (t *trial) lateness() (late []time.Duration, err error) {
	for range 3 {
		err = t.fail(t.sessions)
		for n := range t.sessions {
			answered, failed := t.far.Failure(n)
			late = append(late, failed.Sub(answered)-3*t.interval)
		}
		if err := errors.Join(err, t.far.Cut(0)); err != nil {
			return nil, err
		}
	}
	return late, nil
}
