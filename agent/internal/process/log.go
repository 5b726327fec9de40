package process

import (
	"context"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	// maxLogBacklog, in bytes, holds a state change of every session of a large agent.
	maxLogBacklog = 8 << 20
	flushTimeout  = 300 * time.Millisecond
)

// A logWriter never blocks, since sessions log as they change and the reader of
// standard error may be stuck. Lines past its limit are counted.
type logWriter struct {
	out     io.Writer
	backlog *queue.Queue[byte]
	// unwritten counts the bytes in the backlog and those on their way out.
	unwritten atomic.Int64
	dropped   atomic.Int64 // lines
}

func newLogWriter(out io.Writer) *logWriter {
	return &logWriter{out: out, backlog: queue.New[byte](maxLogBacklog)}
}

func (w *logWriter) Write(line []byte) (int, error) {
	w.unwritten.Add(int64(len(line)))
	queued := w.backlog.Put(line...)
	if !queued {
		w.dropped.Add(1)
		w.unwritten.Add(-int64(len(line)))
	}
	return len(line), nil
}

// run writes the backlog out until ctx ends, and tells log of what was dropped.
func (w *logWriter) run(ctx context.Context, log *slog.Logger) {
	for {
		lines, err := w.backlog.Next(ctx)
		if err != nil {
			return
		}
		// Counted now that the backlog has room for the warning.
		dropped := w.dropped.Swap(0)
		if dropped > 0 {
			log.Warn("log lines were dropped, because nobody read them", "lines", dropped)
		}
		_, _ = w.out.Write(lines) // there is nowhere to report a failure
		w.unwritten.Add(-int64(len(lines)))
	}
}

// flush waits, for a while, until all is written.
func (w *logWriter) flush() {
	deadline := time.Now().Add(flushTimeout)
	for w.unwritten.Load() > 0 && time.Now().Before(deadline) {
		time.Sleep(time.Millisecond)
	}
}
