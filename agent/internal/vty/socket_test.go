package vty

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestTheSocketFollowsItsDirectory(t *testing.T) {
	dir := filepath.Join(shortDir(t), "frr")
	path := filepath.Join(dir, "bfdd.vty")
	s := &socket{path: path, frr: installationOf(path), log: discard}
	defer s.close()
	expectProblem := func(text string) {
		t.Helper()
		if s.renew() != nil || !strings.Contains(s.problem.get().Error(), text) {
			t.Errorf("the problem is %v, want %q", s.problem.get(), text)
		}
	}
	for range 2 {
		labtest.Must(t, os.RemoveAll(dir))
		expectProblem("has yet to make the directory")
		labtest.Must(t, os.Mkdir(dir, 0o700))
		labtest.Must(t, os.WriteFile(filepath.Join(dir, "zebra.vty"), nil, 0o600))
		if s.renew() == nil || s.renew() != nil || !isListenedOn(path) {
			t.Fatal("the socket is not made once")
		}
		labtest.Must(t, s.problem.get())
		if info, _ := os.Lstat(path); info.Mode().Perm() != socketMode {
			t.Errorf("its mode is %v", info.Mode())
		}
	}

	// A bfdd takes the place as it starts, and leaves its socket behind.
	labtest.Must(t, os.Remove(path))
	bfdd, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	labtest.Must(t, err)
	bfdd.SetUnlinkOnClose(false)
	expectProblem("bfdd=no")
	labtest.Must(t, bfdd.Close())
	if s.renew() == nil {
		t.Errorf("a dead socket stands in the way: %v", s.problem.get())
	}
	s.close()
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket is left")
	}
}
