// Package bench measures our agent, BIRD and FRR against the same far end, one at
// a time, on the goroutine that calls Run. docs/performance.md has the method.
package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// Options are a run's settings.
type Options struct {
	Bin, Dir string   // where our programs are, and room for files
	Only     []string // of Names; empty for the usual ones
	Speakers []string // empty for all
	Routes   int      // in a big table
	Scale    float64  // multiplies every measuring time
	Page     string   // the document to update after a full run
}

// The speakers. Ours go by the name of their HAL.
const (
	ebpf     = "ebpf"
	software = "software"
	bird     = "BIRD"
	frr      = "FRR"
)

var (
	ours     = []string{ebpf, software}
	everyone = []string{ebpf, software, bird, frr}
)

type measure struct {
	name string
	run  func(*bench) error
}

// usual are the measures of a run that names none, and of the page.
var usual = []measure{
	{"cpu", (*bench).cpu},
	{"wakeups", (*bench).wakeups},
	{"idle", (*bench).idle},
	{"auth", (*bench).auth},
	{"ladder", (*bench).ladder},
	{"many", (*bench).many},
	{"load", (*bench).load},
	{"detection", (*bench).detection},
	{"routes", (*bench).routes},
	{"memory", (*bench).memory},
	{"polled", (*bench).polled},
	{"table", (*bench).plainTable},
	{"shared-table", (*bench).sharedTable},
	{"links", (*bench).links},
	{"pods", (*bench).pods},
	{"failover", (*bench).failover},
}

// measures are all that can be named.
var measures = slices.Concat(usual, []measure{
	{"growth", (*bench).growth},
	{"hold", (*bench).hold},
	{"mass", (*bench).mass},
	{"journal", (*bench).journal},
	{"handover", (*bench).handover},
	{"ipsec", (*bench).ipsec},
	{"gnmi", (*bench).gnmi},
	{"cards", (*bench).cards},
	{"check", (*bench).check},
})

// Names lists the measures.
func Names() (names []string) {
	for _, m := range measures {
		names = append(names, m.name)
	}
	return names
}

type bench struct {
	Options
	report
	repeatsLeft time.Duration // for runs that a pause has spoilt
}

// Run measures, and prints progress and then the table.
func Run(o Options) error {
	if !lab.Privileged() {
		return errors.New("the benchmark needs root")
	}
	for _, program := range []string{"bird", "bfdd"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; install Debian's bird2 and frr", err)
		}
	}
	if err := os.Chmod(o.Dir, 0o711); err != nil { //nolint:gosec // FRR runs as its own user
		return err
	}
	for _, name := range o.Speakers {
		if !slices.Contains(everyone, name) {
			return fmt.Errorf("there is no speaker %q; choose from %v", name, everyone)
		}
	}
	if o.Routes < 1 || o.Routes > maxRoutes || o.Scale <= 0 {
		return fmt.Errorf("--routes must be from 1 to %d, and --scale above 0", maxRoutes)
	}
	chosen := usual
	if len(o.Only) > 0 {
		unwanted := func(m measure) bool { return !slices.Contains(o.Only, m.name) }
		chosen = slices.DeleteFunc(slices.Clone(measures), unwanted)
	}
	// The watch for pauses must never wait for the Go scheduler.
	runtime.GOMAXPROCS(2*runtime.NumCPU() + 1)
	b := &bench{Options: o, repeatsLeft: repeatBudget}
	begin := time.Now()
	for i, m := range chosen {
		fmt.Printf("[%d/%d] %s, after %.0f s\n", i+1, len(chosen), m.name, time.Since(begin).Seconds())
		if err := m.run(b); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}
	fmt.Printf("Done after %.0f s.\n\n%s", time.Since(begin).Seconds(), b.table())
	if o.Page == "" || len(o.Only)+len(o.Speakers) > 0 || o.Scale != 1 || o.Routes != FullTable {
		return nil
	}
	return b.write(o.Page)
}

func (b *bench) scaled(seconds float64) time.Duration {
	return time.Duration(seconds * b.Scale * float64(time.Second))
}

// among returns those of the speakers that were asked for.
func (b *bench) among(speakers []string) []string {
	return slices.DeleteFunc(slices.Clone(speakers), func(name string) bool {
		return len(b.Speakers) > 0 && !slices.Contains(b.Speakers, name)
	})
}

// each runs a measure on a new trial for each of the speakers.
func (b *bench) each(speakers []string, l workload, measure func(*trial) error) error {
	for _, name := range b.among(speakers) {
		t, err := b.start(name, l)
		if err == nil {
			err = measure(t)
		}
		t.close()
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func millis(d time.Duration) string {
	if d > 20*time.Millisecond {
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.2f ms", d.Seconds()*1000)
}

func median(all []time.Duration) time.Duration { return slices.Sorted(slices.Values(all))[len(all)/2] }

// within waits until done, and reports whether that came in time.
func within(limit time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(limit); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
