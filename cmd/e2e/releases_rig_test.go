package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A release is one whose stored state, kernel maps and cards the present one has to work with.
type release struct {
	name  string
	build func() (bin string, err error)
}

// releases are those of .ci/releases, oldest first.
var releases = sync.OnceValues(func() (all []release, err error) {
	text, err := os.ReadFile("../../.ci/releases")
	for line := range strings.Lines(string(text)) {
		name, commit, _ := strings.Cut(strings.TrimSpace(line), " ")
		if name != "#" {
			all = append(all, release{name, sync.OnceValues(func() (string, error) { return buildRelease(commit) })})
		}
	}
	return all, err
})

// fromEachRelease runs a test once for each release.
func fromEachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Parallel()
	all, err := releases()
	labtest.Must(t, err)
	for _, old := range all {
		t.Run(old.name, func(t *testing.T) { test(t, old) })
	}
}

// buildRelease builds the programs of a commit from git, unless an earlier run has,
// and returns their directory. It needs no network if the commit's modules are in
// Go's cache.
func buildRelease(commit string) (string, error) {
	bin, err := filepath.Abs("../../bin/releases/" + commit)
	if err != nil {
		return "", err
	}
	if _, err := os.Stat(bin); err == nil {
		return bin, nil
	}
	// The directory appears whole or not at all.
	const script = `
		mkdir -p "$2.$$/source"
		trap 'rm -rf "$2.$$"' EXIT
		git -C ../.. archive -o "$2.$$/source.tar" "$1"
		cd "$2.$$/source"
		tar -xf ../source.tar
		CGO_ENABLED=0 go build -buildvcs=false -o ../bin/ ./cmd/bfd-agent ./cmd/bfdctl
		mv -T ../bin "$2" || test -d "$2"`
	if out, err := exec.Command("sh", "-ec", script, "sh", commit, bin).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build release %s from git: %w: %s", commit, err, out)
	}
	return bin, nil
}

// of has an agent, and its bfdctl, be a release's from its next start.
func (a daemon) of(old release) daemon {
	a.r.Helper()
	bin, err := old.build()
	if err != nil {
		labtest.Skip(a.r, "this test needs Go and the repository's history: "+err.Error())
	}
	a.Bin = bin
	return a
}

// ofFirstRelease is for a test of what only that release does.
func (a daemon) ofFirstRelease() daemon {
	a.r.Helper()
	all, err := releases()
	a.r.must(err)
	return a.of(all[0])
}

// upgraded has an agent be the one under test from its next start.
func (a daemon) upgraded() daemon {
	a.Bin = os.Getenv(binVariable)
	return a
}
