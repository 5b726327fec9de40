package bench

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// The measures of keeping time.

// cost compares the machine's CPU use under a workload with that of BIRD, which
// has to be the first of the speakers.
func (b *bench) cost(
	title, target string, speakers []string, w workload, met func(name string, ratio float64) bool,
) (map[string]bar, error) {
	baseline := busy(b.scaled(5))
	bars := map[string]bar{}
	row := b.row(title, target)
	return bars, b.each(speakers, w, func(t *trial) error {
		var cores float64
		o := t.watch(func() { cores = busy(b.scaled(15)) - baseline })
		text := fmt.Sprintf("%.1f%% of a core", 100*cores)
		bars[t.name] = bar{100 * cores, text}
		ratio := bars[bird].value / (100 * cores)
		if t.isOurs() {
			text += fmt.Sprintf(", %.1f× less", ratio)
		}
		if !o.held {
			text += "; " + o.String()
			bars[t.name] = bar{100 * cores, bars[t.name].label + ", not held"}
		}
		row.set(t.name, text, !t.isOurs() || o.held && met(t.name, ratio))
		return nil
	})
}

func (b *bench) cpu() error {
	w := sessions(500, 10)
	bars, err := b.cost("Machine CPU at "+w.String(), "8× and 2.5× less than BIRD", []string{bird, frr, ebpf, software},
		w,
		func(name string, ratio float64) bool { return ratio >= 8 || name == software && ratio >= 2.5 })
	b.panel("Machine CPU at "+w.String()+" (less is better)", bars)
	return err
}

func (b *bench) auth() error {
	w := sessions(1000, 50)
	w.signed = true
	_, err := b.cost("Machine CPU at "+w.String()+", meticulous SHA1", "no more than BIRD", []string{bird, software}, w,
		func(_ string, ratio float64) bool { return ratio >= 1 })
	return err
}

func (b *bench) idle() error {
	w := sessions(10, 200)
	baseline := busy(b.scaled(15))
	row := b.row("Machine CPU at "+w.String(), "≤ 1% of a core")
	return b.each(everyone, w, func(t *trial) error {
		cores := max(0, busy(b.scaled(15))-baseline)
		row.set(t.name, fmt.Sprintf("%.1f%%", 100*cores), t.allUp > 0 && cores <= 0.01)
		return nil
	})
}

func (b *bench) growth() error {
	row := b.row("Machine CPU at 2,000, 4,000 and 8,000 × 100 ms", "linear")
	baseline := busy(b.scaled(3))
	for _, name := range ours {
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
			o := t.watch(func() { cores = busy(b.scaled(60)) })
			row.set(t.name, fmt.Sprintf("%v; %.0f%% of a core", o, 100*cores), o.held)
			return nil
		}))
	}
	return err
}

// ladder finds the most sessions that each speaker holds for a short while.
func (b *bench) ladder() error {
	steps := []int{100, 250, 500, 1000, 2000, 3000, 5000, 7500, 10000, 13000, 16000}
	row := b.row(fmt.Sprintf("Most sessions held at 10 ms for %.0f s", b.scaled(4).Seconds()), "")
	bars := map[string]bar{}
	for _, name := range everyone {
		most := 0
		// The search halves the ladder, which takes a speaker that holds a load to hold less.
		for rest := steps; len(rest) > 0; {
			middle := len(rest) / 2
			held := false
			if name == frr { // which takes minutes to read a long configuration
				middle = 0
			}
			if err := b.each([]string{name}, sessions(rest[middle], 10), func(t *trial) error {
				held = t.allUp > 0 && t.watch(func() { time.Sleep(b.scaled(4)) }).held
				return nil
			}); err != nil {
				return err
			}
			if held {
				most = rest[middle]
				rest = rest[middle+1:]
			} else {
				rest = rest[:middle]
			}
		}
		bars[name] = bar{float64(most), thousands(most)}
		row.set(name, thousands(most), true)
	}
	b.panel("Most sessions held at 10 ms (more is better)", bars)
	return nil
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
			o := t.watch(func() { err = spin(c.perCore, c.priority, b.scaled(15)) })
			row.set(t.name, o.String(), o.held)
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
		for range 3 {
			if err := t.fail(w.sessions); err != nil {
				return err
			}
			for n := range w.sessions {
				answered, failed := t.far.Failure(n)
				late = append(late, failed.Sub(answered)-3*w.interval)
			}
			if err := t.far.Cut(0); err != nil {
				return err
			}
		}
		bars[t.name] = bar{median(late).Seconds(), millis(median(late)) + " late"}
		row.set(t.name, fmt.Sprintf("%s, from %s to %s", millis(median(late)), millis(slices.Min(late)),
			millis(slices.Max(late))), slices.Min(late) >= 0 && median(late) <= time.Millisecond)
		return nil
	})
}

func (b *bench) memory() (err error) {
	for _, c := range []struct {
		sessions int
		limit    float64
		speakers []string
	}{{1000, 40, everyone}, {16000, 120, ours}} {
		w := sessions(c.sessions, 200)
		row := b.row("Resident memory at "+w.String(), fmt.Sprintf("≤ %.0f MB", c.limit))
		err = errors.Join(err, b.each(c.speakers, w, func(t *trial) error {
			time.Sleep(5 * time.Second) // the agent returns memory once it is at rest
			resident := megabytes(t.process.PID(), "VmRSS:")
			text := fmt.Sprintf("%.0f MB", resident)
			if t.name == ebpf {
				text += fmt.Sprintf(", and %.0f MB of maps", mapMegabytes(t.process.PID()))
			}
			row.set(t.name, text, t.allUp > 0 && resident <= c.limit)
			return nil
		}))
	}
	return err
}
