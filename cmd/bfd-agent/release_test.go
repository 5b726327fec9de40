package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// firstRelease is the commit of the oldest release whose stored state, kernel maps
// and cards the present one has to work with.
const firstRelease = "4871e2b"

var buildFirstRelease = sync.OnceValues(func() (string, error) { return buildRelease(firstRelease) })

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
		go build -buildvcs=false -o ../bin/ ./cmd/bfd-agent ./cmd/bfdctl
		mv -T ../bin "$2" || test -d "$2"`
	if out, err := exec.Command("sh", "-ec", script, "sh", commit, bin).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build release %s from git: %w: %s", commit, err, out)
	}
	return bin, nil
}

// ofFirstRelease has an agent, and its bfdctl, be the first release's from its next start.
func (a daemon) ofFirstRelease() daemon {
	a.r.Helper()
	bin, err := buildFirstRelease()
	if err != nil {
		labtest.Skip(a.r, "this test needs Go and the repository's history: "+err.Error())
	}
	a.Bin = bin
	return a
}

// upgraded has an agent be the one under test from its next start.
func (a daemon) upgraded() daemon {
	a.Bin = os.Getenv(binVariable)
	return a
}
