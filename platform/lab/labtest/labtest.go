// Package labtest is package lab for tests: a failure ends the test, and what a
// test makes goes with it.
package labtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// Patience is how long a test waits for something that ought to happen.
const Patience = 20 * time.Second

// Skip skips a test that cannot run on this machine. In CI that is a failure.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal("CI may not skip a test: " + reason)
	}
	SkipEvenInCI(t, reason)
}

// SkipEvenInCI skips a test that needs what CI does not have. Like Skip, it adds the test and
// the reason to the file that BFD_TEST_SKIPS names, from which make test prints its summary.
func SkipEvenInCI(t testing.TB, reason string) {
	t.Helper()
	if name := os.Getenv("BFD_TEST_SKIPS"); name != "" {
		list, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND, 0)
		Must(t, err)
		_, err = fmt.Fprintf(list, "%s\t%s\n", strings.Join(strings.Fields(reason), " "), t.Name())
		Must(t, errors.Join(err, list.Close()))
	}
	t.Skip(reason)
}

// NeedRoot skips the test unless it may load eBPF programs.
func NeedRoot(t testing.TB) {
	t.Helper()
	if !lab.Privileged() {
		Skip(t, "this test needs root")
	}
}

// NeedPrograms skips the test unless the programs are installed.
func NeedPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Skip(t, "this test needs "+name)
		}
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until done reports true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", Patience, what)
		}
	}
}

// Host makes a host.
func Host(t testing.TB) *lab.Host {
	t.Helper()
	return keep(t, lab.NewHost)
}

// Self returns the test process's own host. TestMain has to call lab.Isolate.
func Self(t testing.TB) *lab.Host {
	t.Helper()
	return keep(t, lab.Self)
}

func keep(t testing.TB, open func() (*lab.Host, error)) *lab.Host {
	t.Helper()
	h, err := open()
	if err != nil {
		Skip(t, "this test needs root or user namespaces: "+err.Error())
	}
	t.Cleanup(h.Close)
	return h
}

// Cable joins two hosts by interfaces that are both called name.
func Cable(t testing.TB, a, b *lab.Host, name string) *lab.Cable {
	t.Helper()
	c, err := lab.NewCable(a, name, b, name)
	Must(t, err)
	t.Cleanup(c.Close)
	return c
}

// Run runs command lines on a host, and returns the output of the last.
func Run(t testing.TB, h *lab.Host, lines ...string) (output string) {
	t.Helper()
	NeedPrograms(t, "ip")
	for _, line := range lines {
		var err error
		output, err = h.Run(line)
		Must(t, err)
	}
	return output
}
