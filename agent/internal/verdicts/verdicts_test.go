package verdicts

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// start runs an agent with one session in software, for ten seconds and until stop is called.
func start(t *testing.T, w *simtest.World, dir string, log *slog.Logger) (m *manager.Manager, stop func()) {
	c, err := config.Parse("f.yaml", nil)
	labtest.Must(t, err)
	hold := w.Attach()
	m = manager.New(hold, c, slog.New(slog.DiscardHandler))
	file := Open(dir, m, log)
	entry := &config.Entry{Path: hal.Path{Peer: simtest.Peer(0)}}
	manager.NewClaims[int](m, nil).Put(0, plan.Request{Entry: entry})
	m.Start()
	file.Follow()
	simtest.Pass(10 * time.Second)
	return m, func() {
		m.Stop(true)
		file.Close()
		labtest.Must(t, hold.Detach())
	}
}

func TestAPeerThatStoppedIsRememberedUntilItIsBack(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		w := simtest.New(t, 1)
		dir := t.TempDir()
		path := filepath.Join(dir, fileName)
		_, stop := start(t, w, dir, slog.Default())
		w.Set(0, simtest.Condition{ShutDown: true, Silent: true})
		if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
			t.Errorf("a crash now would find %v and %v", info, err)
		}
		stop()

		m, stop := start(t, w, dir, slog.Default())
		defer stop()
		if s := m.View().Sessions[0]; s.Verdict != status.ShutDown || s.Record.Standing != status.Usable {
			t.Errorf("the session is %+v", s)
		}
		w.Set(0, simtest.Condition{})
		simtest.Pass(10 * time.Second)
		if _, err := os.Stat(path); err == nil {
			t.Error("the file outlasts its reason")
		}
	})
}

func TestABadFileOrDiskStopsNothing(t *testing.T) {
	for content, want := range map[string]string{"{": "unexpected end", `{"version": 2}`: "format version is 2"} {
		labtest.Bubble(t, func(t *testing.T) {
			w := simtest.New(t, 1)
			dir := t.TempDir()
			path := filepath.Join(dir, fileName)
			labtest.Must(t, os.WriteFile(path, []byte(content), 0o600))
			labtest.Must(t, os.Mkdir(path+".new", 0o700)) // which makes writing fail
			var log bytes.Buffer
			_, stop := start(t, w, dir, slog.New(slog.NewTextHandler(&log, nil)))
			defer stop()
			w.Set(0, simtest.Condition{ShutDown: true})
			if !strings.Contains(log.String(), want) || !strings.Contains(log.String(), "cannot save") {
				t.Errorf("the log has %s", log.String())
			}
			labtest.Must(t, os.Remove(path+".new"))
			simtest.Pass(retryPause)
			if all, err := read(path); err != nil || len(all) != 1 {
				t.Errorf("the file has %v and %v", all, err)
			}
		})
	}
}

func TestVersion1IsReadAndWrittenAsEver(t *testing.T) {
	const golden = "testdata/verdicts-v1.json"
	all, err := read(golden)
	labtest.Must(t, err)
	if len(all) != 2 || all[0].PeerShutDown != 100 || all[1].Standing != status.Failed || all[1].Path.VRF != "red" {
		t.Fatalf("it reads as %+v", all)
	}
	path := filepath.Join(t.TempDir(), fileName)
	labtest.Must(t, write(path, all))
	got, _ := os.ReadFile(path)
	want, _ := os.ReadFile(golden)
	if !bytes.Equal(got, want) {
		t.Errorf("it is written as %s", got)
	}
}
