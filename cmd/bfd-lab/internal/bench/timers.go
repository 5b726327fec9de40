package bench

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
	"github.com/bfd-agent/bfd-agent/cmd/internal/pauses"
)

// The measures of keeping time.

func (b *bench) growth() error {
	row := b.row("Machine CPU at 2,000, 4,000 and 8,000 × 100 ms", "linear")
	idle, err := b.idleCost()
	if err != nil {
		return err
	}
	for _, name := range b.among(ours) {
		var cores []float64
		for _, n := range []int{2000, 4000, 8000} {
			if err := b.each([]string{name}, sessions(n, 100), func(*trial) error {
				time.Sleep(3 * time.Second) // the agent returns memory meanwhile
				cores = append(cores, 100*(busy(b.scaled(4))-idle.cores))
				return nil
			}); err != nil {
				return err
			}
		}
		row.set(name, fmt.Sprintf("%.0f%%, %.0f%%, %.0f%%", cores[0], cores[1], cores[2]), cores[2] <= 4*1.25*cores[0])
	}
	return nil
}

// fastest runs the interval of SONET's 10 ms protection.
func (b *bench) fastest() error {
	w := sessions(1500, 3.3)
	row := b.row(fmt.Sprintf("%v for %.0f s", w, b.scaled(10).Seconds()), "held")
	return b.each([]string{ebpf}, w, func(t *trial) error {
		o := b.holds(t, func() { t.sleepUntilFailure(b.scaled(10)) })
		row.set(t.name, o.String(), !o.missed())
		return nil
	})
}

// hold runs that interval for long, in spells. One in which the machine was paused is set apart if sessions failed.
func (b *bench) hold() error {
	const spells = 300
	spell := b.scaled(2)
	w := sessions(1000, 3.3)
	row := b.row(fmt.Sprintf("%v for %v", w, spells*spell), "held")
	return b.each([]string{ebpf}, w, func(t *trial) error {
		var failed, paused int
		var longest time.Duration
		for range spells {
			t.awaitUp()
			stop := watchForPauses(time.Millisecond, w.shortestHarm())
			o := t.watch(func() { time.Sleep(spell) })
			pause := stop()
			switch {
			case o.held:
				longest = max(longest, o.Longest)
			case pause > 0:
				paused++
			default:
				failed++
			}
		}
		text := "held"
		if failed > 0 {
			text = fmt.Sprintf("not held in %d of %d spells", failed, spells)
		}
		row.set(t.name, fmt.Sprintf("%s; longest silence %s; %d spells with a pause set apart", text, millis(longest),
			paused),
			failed == 0)
		return nil
	})
}

// overload reloads a healthy agent with far more than it can do.
func (b *bench) overload() error {
	before := sessions(1000, 10)
	after := sessions(32000, 10)
	row := b.row(fmt.Sprintf("A reload from %v to %s", before, thousands(after.sessions)), "all Up, and none fails")
	for _, name := range b.among(ours) {
		var tally farend.Tally
		var err error
		pause := b.undisturbed(closeWatch, before.shortestHarm(), func() bool {
			tally, err = b.reloadTo(name, before, after)
			return tally.Failures == 0
		})
		if err != nil {
			return err
		}
		text := fmt.Sprintf("%s Up, of which %s are fast; %s failures",
			thousands(tally.Up+tally.Slow), thousands(tally.Up), thousands(tally.Failures))
		if pause > 0 {
			text = notMeasurable(pause)
		}
		row.set(name, text, pause > 0 || tally.Up+tally.Slow == after.sessions && tally.Failures == 0)
	}
	return nil
}

func (b *bench) reloadTo(name string, before, after workload) (farend.Tally, error) {
	t, dir, err := b.prepare(name, before)
	defer t.close()
	if err == nil {
		err = t.far.Connect(t.near, after.sessions)
	}
	if err == nil {
		err = t.startAgent(b.Bin, dir, name, before.configuration())
	}
	if err != nil {
		return farend.Tally{}, err
	}
	t.settle(time.Now())
	t.far.Reset()
	err = errors.Join(t.agent.Configure(after.configuration()), t.agent.Ctl("reload").Run())
	time.Sleep(b.scaled(15))
	return t.far.Tally(), err
}

// many runs the most sessions that we promise, with no setting but the timers.
func (b *bench) many() error {
	w := sessions(100000, 1000)
	w.stock = true
	row := b.row(w.String()+", with no setting changed", "held, and all Up within 15 s")
	return b.each([]string{ebpf}, w, func(t *trial) error {
		o := b.holds(t, func() { time.Sleep(b.scaled(10)) })
		text := o.String()
		if o.held {
			text = fmt.Sprintf("held; all Up after %.0f s; %.0f MB with the maps", t.allUp.Seconds(), t.megabytes())
		}
		row.set(t.name, text, !o.missed() && t.allUp <= 15*time.Second)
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
	row := b.row(title, "16× and 4× the better BIRD's")
	bars := map[string]bar{}
	targets := map[string]float64{ebpf: 16, software: 4}
	firstRungs := map[string]int{bird: 2, bird3: 2, frr: 1, ebpf: 10, software: 6}
	for _, name := range b.among([]string{bird, bird3, frr, ebpf, software}) {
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
		if birds := max(bars[bird].value, bars[bird3].value); birds > 0 && targets[name] > 0 {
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
		{"eight busy loops a core", 8, 0, []string{ebpf, software, bird, bird3}},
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
		pause := b.undisturbed(distantWatch, pauses.Shortest, func() bool {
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
