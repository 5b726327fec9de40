package statefile

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestWriteReplacesWhatACrashLeftHalfWritten(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	labtest.Must(t, os.WriteFile(path+".new", []byte("a longer text"), 0o600))
	labtest.Must(t, Write(path, []byte("new"), 0o600, PowerLoss))

	content, err := os.ReadFile(path)
	labtest.Must(t, err)
	files, err := os.ReadDir(filepath.Dir(path))
	labtest.Must(t, err)
	if string(content) != "new" || len(files) != 1 {
		t.Errorf("it has %q, and the files are %v", content, files)
	}
}

func TestAFailedWriteKeepsTheOldContent(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	labtest.Must(t, Write(path, []byte("old"), 0o600, Crash))
	labtest.Must(t, os.Symlink("/dev/full", path+".new"))

	failure := Write(path, []byte("new"), 0o600, Crash)
	content, err := os.ReadFile(path)
	labtest.Must(t, err)
	if failure == nil || string(content) != "old" {
		t.Errorf("after the error %v it has %q", failure, content)
	}
}
