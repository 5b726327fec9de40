package cards

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestVersion1OpensWhole(t *testing.T) {
	stored, err := os.ReadFile("testdata/cards-v1.json")
	labtest.Must(t, err)
	dir := t.TempDir()
	path := filepath.Join(dir, fileName)
	labtest.Must(t, os.WriteFile(path, stored, 0o600))
	labtest.Must(t, write(dir, read(dir, slog.New(slog.DiscardHandler))))
	if again, err := os.ReadFile(path); !bytes.Equal(again, stored) {
		t.Errorf("got %v and %s", err, again)
	}
}

func TestAFileThatCannotBeReadIsLogged(t *testing.T) {
	dir := t.TempDir()
	labtest.Must(t, os.WriteFile(filepath.Join(dir, fileName), []byte(`{"version": 2, "cards": 3}`), 0o600))
	var log bytes.Buffer
	boxes := read(dir, slog.New(slog.NewTextHandler(&log, nil)))
	if len(boxes) > 0 || !strings.Contains(log.String(), "format version is 2") {
		t.Errorf("got %v, and the log has %s", boxes, &log)
	}
}
