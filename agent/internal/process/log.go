package process

import (
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	// maxLogBacklog holds a state change of every session of a large agent.
	maxLogBacklog = 8 << 20
	flushTimeout  = 300 * time.Millisecond
)

// A logWriter never blocks, since sessions log under the manager's lock and the
// reader of standard error may be stuck. Lines past its limit are counted.
type logWriter struct {
	out   io.Writer
	ready chan struct{}

	mu      sync.Mutex
	backlog []byte
	writing bool
	dropped int
}

func newLogWriter(out io.Writer) *logWriter {
	return &logWriter{out: out, ready: make(chan struct{}, 1)}
}

func (w *logWriter) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.backlog)+len(line) > maxLogBacklog {
		w.dropped++
	} else {
		w.backlog = append(w.backlog, line...)
	}
	select {
	case w.ready <- struct{}{}:
	default:
	}
	return len(line), nil
}

func (w *logWriter) run(log *slog.Logger) {
	for range w.ready {
		w.mu.Lock()
		lines := w.backlog
		dropped := w.dropped
		w.backlog = nil
		w.dropped = 0
		w.writing = true
		w.mu.Unlock()
		_, _ = w.out.Write(lines) // there is nowhere to report a failure
		if dropped > 0 {
			log.Warn("log lines were dropped, because nobody read them", "lines", dropped)
		}
		w.mu.Lock()
		w.writing = false
		w.mu.Unlock()
	}
}

// flush waits, for a while, until all is written.
func (w *logWriter) flush() {
	for deadline := time.Now().Add(flushTimeout); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		w.mu.Lock()
		idle := len(w.backlog) == 0 && !w.writing
		w.mu.Unlock()
		if idle {
			return
		}
	}
}
