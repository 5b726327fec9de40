package bench

import (
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/cmd/internal/pauses"
)

// The measures of CPU.

// A cost is what the machine spent in each second of a trial, above what it spends idle.
type cost struct {
	outcome
	cores      float64
	ownCores   float64 // of the speaker's process alone
	interrupts float64 // by timers
	packets    float64 // that the speaker sent
}

// perPacket returns the CPU time of a packet and its answer, in microseconds.
func (c cost) perPacket() float64 { return 1e6 * c.cores / c.packets }

// sample returns the machine's whole cost over a while. A core that spins has its tick, so
// interrupts are counted first, without the meter.
func sample(d time.Duration) (c cost) {
	interrupts := timerInterrupts()
	time.Sleep(d / 4)
	c.interrupts = float64(timerInterrupts()-interrupts) / (d / 4).Seconds()
	c.cores = busy(d * 3 / 4)
	return c
}

// idleCost is the baseline. If every attempt is paused it is a little too high.
func (b *bench) idleCost() (idle cost, err error) {
	if err := b.checkMeter(); err != nil {
		return idle, err
	}
	b.undisturbed(distantWatch, pauses.Shortest, func() bool {
		idle = sample(b.scaled(3))
		return false
	})
	const quiet = 0.15 // of a core
	if idle.cores > quiet {
		fmt.Printf("  WARNING: other programs use %.0f%% of a core, so these figures mean little\n", 100*idle.cores)
	}
	return idle, nil
}

// costOf watches a trial for some seconds.
func (b *bench) costOf(t *trial, idle cost, seconds float64) (c cost) {
	const least = 0.001 // of a core, which cannot be told from noise
	pause := b.undisturbed(distantWatch, pauses.Shortest, func() bool {
		t.awaitUp()
		start := time.Now()
		used := t.processTime()
		o := t.watch(func() { c = sample(b.scaled(seconds)) })
		elapsed := time.Since(start).Seconds()
		c.outcome = o
		c.ownCores = (t.processTime() - used).Seconds() / elapsed
		c.packets = float64(o.Packets) / elapsed
		return false
	})
	c.pause = pause
	c.cores = max(least, c.cores-idle.cores)
	c.interrupts = max(0, c.interrupts-idle.interrupts)
	return c
}

func (t *trial) processTime() time.Duration {
	if t.process == nil {
		return 0
	}
	return processTime(t.process.PID())
}

// A comparison is a row of CPU figures beside those of the cheaper BIRD.
type comparison struct {
	title, target string
	workload
	speakers []string           // BIRDs first
	factors  map[string]float64 // how many times less than BIRD each of ours has to use
	// processOnly compares the processes' own time, for a load that is lost in the machine's noise.
	processOnly bool
}

// coresOf returns the part of a cost that is compared.
func (c comparison) coresOf(of cost) float64 {
	if c.processOnly {
		return of.ownCores
	}
	return of.cores
}

// describe returns the cell of one speaker's cost, and whether that meets the target.
func (c comparison) describe(name string, costs map[string]cost) (text string, met bool) {
	own := costs[name]
	if own.pause > 0 {
		return own.String(), true
	}
	text = percent(c.coresOf(own))
	met = own.held
	var birds []float64
	for _, rival := range []string{bird, bird3} {
		if theirs, measured := costs[rival]; measured && theirs.pause == 0 && theirs.packets > 0 {
			birds = append(birds, c.coresOf(theirs))
		}
	}
	if len(birds) > 0 && slices.Contains(ours, name) {
		ratio := slices.Min(birds) / c.coresOf(own)
		text += fmt.Sprintf(", %.1f× less", ratio)
		met = met && ratio >= c.factors[name]
	}
	if !own.held {
		text += "; " + own.String()
	}
	return text, met
}

func percent(cores float64) string {
	if cores < 0.03 {
		return fmt.Sprintf("%.2f%%", 100*cores)
	}
	return fmt.Sprintf("%.1f%%", 100*cores)
}

func (b *bench) compare(c comparison) (map[string]cost, error) {
	idle, err := b.idleCost()
	if err != nil {
		return nil, err
	}
	costs := map[string]cost{}
	row := b.row(c.title, c.target)
	return costs, b.each(c.speakers, c.workload, func(t *trial) error {
		costs[t.name] = b.costOf(t, idle, 6)
		text, met := c.describe(t.name, costs)
		row.set(t.name, text, met)
		return nil
	})
}

// derive adds a row that is worked out from costs.
func (b *bench) derive(title, target string, costs map[string]cost, cell func(string, cost) (text string, met bool)) {
	row := b.row(title, target)
	for name, c := range costs {
		text, met := cell(name, c)
		if c.pause > 0 || c.packets == 0 {
			text = "not measurable"
			met = true
		}
		row.set(name, text, met)
	}
}

func (b *bench) cpu() error {
	w := sessions(500, 10)
	title := "CPU at " + w.String()
	costs, err := b.compare(comparison{
		title: title, target: "4.5× and 2× less than the cheaper BIRD", workload: w,
		speakers: []string{bird, bird3, frr, ebpf, software}, factors: map[string]float64{ebpf: 4.5, software: 2},
	})
	if err != nil {
		return err
	}
	bars := map[string]bar{}
	for name, c := range costs {
		label := fmt.Sprintf("%.1f%% of a core", 100*c.cores)
		if !c.held {
			label += ", not held"
		}
		if c.pause == 0 {
			bars[name] = bar{c.cores, label}
		}
	}
	b.panel(title+" (less is better)", bars)
	b.derive("The same for one packet and its answer", "", costs,
		func(_ string, c cost) (string, bool) { return fmt.Sprintf("%.2f µs", c.perPacket()), true })
	return b.distance(w, costs)
}

func (b *bench) wakeups() error {
	w := sessions(100, 10)
	costs, err := b.compare(comparison{
		title: "CPU at " + w.String(), target: "no more than BIRD", workload: w,
		speakers: []string{bird, bird3, ebpf, software}, factors: map[string]float64{ebpf: 1, software: 1},
	})
	b.derive("Timer interrupts a second at "+w.String(), "≤ 600", costs,
		func(_ string, c cost) (string, bool) { return thousands(int(c.interrupts)), c.interrupts <= 600 })
	return err
}

// idle leaves out the ebpf HAL, whose work is charged to no process.
func (b *bench) idle() error {
	w := sessions(10, 200)
	_, err := b.compare(comparison{
		title: "CPU of the process at " + w.String(), target: "no more than BIRD", workload: w,
		speakers: []string{bird, bird3, software}, factors: map[string]float64{software: 1}, processOnly: true,
	})
	return err
}

func (b *bench) auth() error {
	w := sessions(1000, 50)
	w.signed = true
	_, err := b.compare(comparison{
		title: "CPU at " + w.String() + " with meticulous SHA1", target: "4× less than BIRD, and in software no more",
		workload: w,
		speakers: []string{bird, bird3, ebpf, software}, factors: map[string]float64{ebpf: 4, software: 1},
	})
	return err
}
