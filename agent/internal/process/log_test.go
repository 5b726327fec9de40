package process

import (
	"bytes"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestAStuckReaderLosesWholeLinesAndIsTold(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		reader, out := io.Pipe()
		w := newLogWriter(out)
		go w.run(t.Context(), slog.New(slog.NewTextHandler(w, nil)))
		_, _ = w.Write([]byte("first\n"))
		synctest.Wait()

		// Two of these fit in the backlog.
		line := append(bytes.Repeat([]byte("x"), maxLogBacklog/2-9), '\n')
		for range 5 {
			_, _ = w.Write(line)
		}
		start := time.Now()
		w.flush()
		if took := time.Since(start); took != flushTimeout {
			t.Errorf("flush waited %v for a stuck reader", took)
		}

		read := make(chan []byte)
		go func() {
			all, _ := io.ReadAll(reader)
			read <- all
		}()
		w.flush()
		_ = out.Close()
		rest, intact := strings.CutPrefix(string(<-read), "first\n"+string(line)+string(line))
		if !intact || !strings.HasSuffix(rest, "lines=3\n") || strings.Count(rest, "\n") != 1 {
			t.Errorf("the log ends with %.200q", rest)
		}
	})
}
