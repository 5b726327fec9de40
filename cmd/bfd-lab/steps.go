package main

import (
	"fmt"
	"strings"

	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
)

// A step is one of a demo's.
type step struct {
	title string
	run   func() error
}

func play(steps []step) error {
	for i, step := range steps {
		fmt.Printf("\n%d. %s\n", i+1, step.title)
		if err := step.run(); err != nil {
			return fmt.Errorf("step %d failed: %w", i+1, err)
		}
	}
	fmt.Println("\nAll steps passed.")
	return nil
}

func say(text string) {
	for line := range strings.Lines(text) {
		fmt.Println(strings.TrimRight("   "+line, " \n"))
	}
}

// show runs bfdctl.
func show(a *speaker.Agent, args ...string) error {
	out, err := a.Ctl(args...).CombinedOutput()
	say(string(out))
	return err
}
