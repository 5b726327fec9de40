package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var (
	walkThroughBlock = regexp.MustCompile("(?s)```(yaml|console)\n(.*?)```")
	walkThroughFile  = regexp.MustCompile(`^# /etc/bfd-agent/config.yaml on ([ab])\n`)
	walkThroughStep  = regexp.MustCompile(`(?m)^([ab])# (.*)\n((?:(?:[^ab\n].*|[ab][^#].*)?\n)*)`)
	// What differs from run to run: how long ago something happened, and the HAL, which depends on root.
	variableOutput = regexp.MustCompile(`\b(\d+m)?\d+s\b|\b(ebpf|software)\b`)
)

// stableWords returns an output without its variable parts, and without the widths of its columns.
func stableWords(output string) string {
	return strings.Join(strings.Fields(variableOutput.ReplaceAllString(output, "*")), " ")
}

// TestTheWalkThrough writes each file of the page and runs each of its commands, in their order.
func TestTheWalkThrough(t *testing.T) {
	page, err := os.ReadFile("../../docs/walk-through.md")
	labtest.Must(t, err)
	onBothHALs(t, func(r *rig) {
		r.link("eth1", 1)
		machines := map[string]daemon{"a": r.agent(""), "b": r.prepare(r.far, r.hal, "").start()}
		commands := 0
		for _, block := range walkThroughBlock.FindAllStringSubmatch(string(page), -1) {
			text := block[2]
			if file := walkThroughFile.FindStringSubmatch(text); file != nil {
				r.must(machines[file[1]].Configure(text))
				continue
			}
			steps := walkThroughStep.FindAllStringSubmatch(text, -1)
			if len(steps) == 0 {
				r.Fatalf("this block names no machine:\n%s", text)
			}
			for _, step := range steps {
				machines[step[1]].expectOutput(step[2], step[3])
				commands++
			}
		}
		if commands == 0 {
			r.Error("the page has no commands")
		}
	})
}

// expectOutput runs a command on the agent's host. One that only shows something is repeated until
// it prints what is wanted.
func (a daemon) expectOutput(command, want string) {
	r := a.r
	r.Helper()
	var got string
	defer func() { r.Logf("%s\n%s", command, got) }()
	matches := func() bool {
		shell := exec.Command("sh", "-c", strings.Replace(command, "bfdctl", a.Ctl().String(), 1))
		p, err := a.Host.Start(shell)
		r.must(err)
		err = p.Wait()
		got = p.Output()
		return err == nil && stableWords(got) == stableWords(want)
	}
	if strings.Contains(command, " show ") {
		r.eventually(command+" to print:\n"+want, matches)
	} else if !matches() {
		r.Fatalf("%s has to succeed, and print:\n%s", command, want)
	}
}
