package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
)

// An event is one line of go test -json.
type event struct {
	Time                          time.Time
	Action, Package, Test, Output string
}

type testName struct{ pkg, test string }

// A result is how one test went. Its subtests have their own.
type result struct {
	start, end time.Time
	output     strings.Builder
}

// A run follows one go test, and prints what that would without -json.
type run struct {
	out     io.Writer
	verbose bool

	running        map[testName]*result
	failed         map[testName]*result
	failedPackages []string
	broken         bool // something failed that is no test: a build, or a whole test program
}

func newRun(out io.Writer, verbose bool) *run {
	return &run{out: out, verbose: verbose, running: map[testName]*result{}, failed: map[testName]*result{}}
}

func (r *run) read(in io.Reader) error {
	events := json.NewDecoder(in)
	for events.More() {
		var e event
		if err := events.Decode(&e); err != nil {
			_, _ = io.Copy(r.out, in) // so that go test can end
			return err
		}
		if e.Test == "" {
			r.notePackage(e)
		} else {
			r.noteTest(e)
		}
	}
	return nil
}

func (r *run) notePackage(e event) {
	if e.Output != "PASS\n" || r.verbose {
		fmt.Fprint(r.out, e.Output)
	}
	if e.Action != "fail" {
		return
	}
	r.failedPackages = append(r.failedPackages, e.Package)
	for name, test := range r.running {
		if name.pkg == e.Package {
			fmt.Fprint(r.out, test.output.String()) // it crashed, or ran out of time
			r.broken = true
		}
	}
}

func (r *run) noteTest(e event) {
	name := testName{e.Package, e.Test}
	test := r.running[name]
	switch {
	case e.Action == "run":
		r.running[name] = &result{start: e.Time}
	case e.Action == "output" && (r.verbose || test == nil):
		fmt.Fprint(r.out, e.Output)
	case test == nil:
	case e.Action == "cont":
		test.start = e.Time // until now it has waited for its turn
	case e.Action == "output" && !strings.HasPrefix(e.Output, "=== "):
		test.output.WriteString(e.Output)
	case e.Action == "fail":
		fmt.Fprint(r.out, test.output.String())
		r.broken = r.broken || strings.Contains(test.output.String(), "DATA RACE")
		test.end = e.Time
		r.failed[name] = test
		delete(r.running, name)
	case e.Action == "pass", e.Action == "skip":
		delete(r.running, name)
	}
}

// spoilt returns the top-level tests that failed, by package, and reports whether each failure
// came with a pause.
func (r *run) spoilt(paused func(start, end time.Time) bool) (tests map[string][]string, all bool) {
	tests = map[string][]string{}
	for name, test := range r.failed {
		if !paused(test.start, test.end) && !r.hasFailedSubtest(name) {
			return nil, false
		}
		if !strings.Contains(name.test, "/") {
			tests[name.pkg] = append(tests[name.pkg], name.test)
		}
	}
	return tests, !r.broken && len(tests) > 0 && len(tests) == len(r.failedPackages)
}

func (r *run) hasFailedSubtest(parent testName) bool {
	for name := range r.failed {
		if name.pkg == parent.pkg && strings.HasPrefix(name.test, parent.test+"/") {
			return true
		}
	}
	return false
}
