package bench

// CPU is measured by what a spinning thread on each core loses. The kernel's own accounts do not do: it
// charges work in interrupts to no process, and some kernels count a softirq on an idle core as idle.

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

const (
	// longestStep is the most that one turn of the meter's loop takes when nothing else runs.
	longestStep = 2 * time.Microsecond
	// A load is the median of slices of this length, so that a moment in which the host is busy counts for little.
	meterSlice = 100 * time.Millisecond
	// meterTolerance is how far the meter may be from a known load, as a share of that.
	meterTolerance = 0.15
)

// Meter returns the hidden command that prints the share of a core that all else takes in each slice.
func Meter() *cobra.Command {
	return &cobra.Command{
		Use:    "meter CORE DURATION",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			core, _ := strconv.Atoi(args[0])
			d, err := time.ParseDuration(args[1])
			err = errors.Join(err, takeCore(core, unix.SchedAttr{Policy: unix.SCHED_IDLE}))
			if err != nil {
				return err
			}
			return json.NewEncoder(os.Stdout).Encode(lostShares(max(1, int(d/meterSlice))))
		},
	}
}

// lostShares spins for some slices. They are fixed in time, so one long loss fills all that it covers.
func lostShares(count int) []float64 {
	shares := make([]float64, count)
	end := time.Duration(count) * meterSlice
	start := time.Now()
	for last := time.Duration(0); last < end; {
		now := min(time.Since(start), end)
		for from := last; now-last > longestStep && from < now; {
			to := min(now, from.Truncate(meterSlice)+meterSlice)
			shares[from/meterSlice] += float64(to-from) / float64(meterSlice)
			from = to
		}
		last = now
	}
	return shares
}

// busy returns how many cores the whole machine used over a while. It is NaN if the meter did not run.
func busy(d time.Duration) float64 {
	shares := make([][]float64, runtime.NumCPU())
	var meters sync.WaitGroup
	for core := range shares {
		meters.Go(func() {
			out, _ := loopCommand("meter", strconv.Itoa(core), d.String()).Output() // it has printed any error
			_ = json.Unmarshal(out, &shares[core])
		})
	}
	meters.Wait()
	cores := make([]float64, len(shares[0]))
	for _, ofCore := range shares {
		if len(ofCore) == 0 {
			return math.NaN()
		}
		for i := range cores {
			cores[i] += ofCore[i]
		}
	}
	slices.Sort(cores)
	return cores[len(cores)/2]
}

// checkMeter refuses to go on unless the meter sees a known load, which is all in softirqs that a timer starts.
func (b *bench) checkMeter() error {
	if b.meterHolds {
		return nil
	}
	t, _, err := b.prepare("", workload{})
	defer t.close()
	if err != nil {
		return err
	}
	const length = 2 * time.Second
	var known, seen float64
	for range attempts {
		idle := busy(length)
		burnt, err := t.far.Burn(t.near, length+time.Second)
		if err != nil {
			return fmt.Errorf("make a known load: %w", err)
		}
		seen = busy(length) - idle
		known = burnt()
		b.meterHolds = math.Abs(seen-known) <= meterTolerance*known
		if b.meterHolds {
			b.meter = fmt.Sprintf("A known load in softirq of %.1f%% of a core was measured as %.1f%%.", 100*known,
				100*seen)
			fmt.Println(" ", b.meter)
			return nil
		}
	}
	return fmt.Errorf("the meter takes a known load of %.1f%% of a core for %.1f%%, so it reports nothing", 100*known,
		100*seen)
}
