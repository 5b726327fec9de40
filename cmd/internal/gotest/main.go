// Command gotest is go test for a machine that may be paused. Its arguments are the flags of go
// test, then "--", then the packages.
//
// Tests on the wire count flaps and gaps by the wall clock. A test that fails while the whole
// machine stood still for long enough to fail a session says nothing about the product, and is
// run again, as the benchmark repeats such a run. Any other failure is final.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/cmd/internal/pauses"
)

const (
	// spoilingPause is half of the shortest detection time that those tests use.
	spoilingPause = 300 * time.Millisecond
	sentinelSleep = 50 * time.Millisecond
	attempts      = 3
)

func main() {
	split := slices.Index(os.Args, "--")
	if split < 0 {
		fmt.Fprintln(os.Stderr, "usage: gotest [FLAG...] -- PACKAGE...")
		os.Exit(2)
	}
	runtime.GOMAXPROCS(2*runtime.NumCPU() + 1) // no sentinel may wait for the Go scheduler
	passed := test(os.Args[1:split], os.Args[split+1:], 1)
	if !passed {
		os.Exit(1)
	}
}

// test runs go test, and then again the tests that a pause has spoilt.
func test(flags, packages []string, attempt int) (passed bool) {
	r := newRun(os.Stdout, slices.Contains(flags, "-v"))
	stop := pauses.Watch(sentinelSleep, pauses.Shortest)
	err := goTest(slices.Concat(flags, packages), r)
	seen := stop()
	if err == nil {
		return true
	}
	spoilt, all := r.spoilt(func(start, end time.Time) bool { return seen.Longest(start, end) >= spoilingPause })
	if !all || attempt == attempts {
		fmt.Printf("FAIL: %v; the longest pause of the machine was %v\n", err, seen.Longest(time.Time{}, time.Now()))
		return false
	}
	passed = true
	for name, tests := range spoilt {
		fmt.Printf("The machine was paused during %v of %s, which is run again.\n", tests, name)
		only := "-run=^(" + strings.Join(tests, "|") + ")$"
		passed = test(append(slices.Clone(flags), only), []string{name}, attempt+1) && passed
	}
	return passed
}

func goTest(args []string, r *run) error {
	cmd := exec.Command("go", append([]string{"test", "-json"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	return errors.Join(r.read(out), cmd.Wait())
}
