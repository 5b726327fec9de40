// Package bench measures our agent, BIRD and FRR against the same far end, one at
// a time, on the goroutine that calls Run. docs/performance.md has the method.
package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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

func (o Options) bird3() string { return filepath.Join(o.Bin, "bird3-3", "bin", "bird") }

// The speakers. Ours go by the name of their HAL.
const (
	ebpf     = "ebpf"
	software = "software"
	bird     = "BIRD2"
	bird3    = "BIRD3"
	frr      = "FRR"
)

var (
	ours     = []string{ebpf, software}
	everyone = []string{ebpf, software, bird, bird3, frr}
)

// A measure adds rows to a section of the table.
type measure struct {
	name, section string
	run           func(*bench) error
}

// The sections.
const (
	ofRestart  = "A restart"
	ofCPU      = "CPU, as a share of one core"
	ofCapacity = "Capacity"
	ofSpeed    = "Speed of reaction"
	ofMemory   = "Memory"
	ofHost     = "On a busy host"
)

// usual are the measures of a run that names none, and of the page.
var usual = []measure{
	{"restart", ofRestart, (*bench).restart},
	{"cpu", ofCPU, (*bench).cpu},
	{"wakeups", ofCPU, (*bench).wakeups},
	{"idle", ofCPU, (*bench).idle},
	{"auth", ofCPU, (*bench).auth},
	{"bystander", ofCPU, (*bench).bystander},
	{"ladder", ofCapacity, (*bench).ladder},
	{"fastest", ofCapacity, (*bench).fastest},
	{"many", ofCapacity, (*bench).many},
	{"overload", ofCapacity, (*bench).overload},
	{"load", ofCapacity, (*bench).load},
	{"detection", ofSpeed, (*bench).detection},
	{"routes", ofSpeed, (*bench).routes},
	{"memory", ofMemory, (*bench).memory},
	{"polled", ofMemory, (*bench).polled},
	{"table", ofHost, (*bench).plainTable},
	{"shared-table", ofHost, (*bench).sharedTable},
	{"links", ofHost, (*bench).links},
	{"pods", ofHost, (*bench).pods},
	{"failover", ofHost, (*bench).failover},
}

// measures are all that can be named.
var measures = slices.Concat(usual, []measure{
	{"growth", ofCPU, (*bench).growth},
	{"hold", ofCapacity, (*bench).hold},
	{"ipsec", ofCapacity, (*bench).ipsec},
	{"cards", ofCapacity, (*bench).cards},
	{"mass", ofSpeed, (*bench).mass},
	{"journal", ofSpeed, (*bench).journal},
	{"handover", ofSpeed, (*bench).handover},
	{"gnmi", ofSpeed, (*bench).gnmi},
	{"check", ofSpeed, (*bench).check},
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
	meterHolds  bool          // checkMeter has passed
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
	if _, err := os.Stat(o.bird3()); err != nil {
		return fmt.Errorf("%w; make bench unpacks BIRD 3", err)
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
	b.machine = describeMachine(o.bird3())
	begin := time.Now()
	for i, m := range chosen {
		fmt.Printf("[%d/%d] %s, after %.0f s\n", i+1, len(chosen), m.name, time.Since(begin).Seconds())
		b.section = m.section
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
