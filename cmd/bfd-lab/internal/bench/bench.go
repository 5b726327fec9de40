// Package bench measures our agent, BIRD and FRR against the same far end, one at
// a time, on the goroutine that calls Run. docs/performance.md has the method.
package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// Options are a run's settings.
type Options struct {
	Bin, Dir string   // where our programs are, and room for files
	Only     []string // of Names; empty for all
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

var measures = []measure{
	{"cpu", (*bench).cpu},
	{"auth", (*bench).auth},
	{"idle", (*bench).idle},
	{"growth", (*bench).growth},
	{"hold", (*bench).hold},
	{"ladder", (*bench).ladder},
	{"load", (*bench).load},
	{"detection", (*bench).detection},
	{"memory", (*bench).memory},
	{"mass", (*bench).mass},
	{"gnmi", (*bench).gnmi},
	{"routes", (*bench).routes},
	{"cards", (*bench).cards},
	{"check", (*bench).check},
}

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
	b := &bench{Options: o}
	for i, m := range measures {
		if len(o.Only) == 0 || slices.Contains(o.Only, m.name) {
			fmt.Printf("[%d/%d] %s\n", i+1, len(measures), m.name)
			if err := m.run(b); err != nil {
				return fmt.Errorf("%s: %w", m.name, err)
			}
		}
	}
	fmt.Print("\n", b.table())
	if o.Page == "" || len(o.Only) > 0 || o.Scale != 1 {
		return nil
	}
	return b.write(o.Page)
}

func (b *bench) scaled(seconds float64) time.Duration {
	return time.Duration(seconds * b.Scale * float64(time.Second))
}

// each runs a measure on a new trial for each of the speakers.
func (b *bench) each(speakers []string, l workload, measure func(*trial) error) error {
	for _, name := range speakers {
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
