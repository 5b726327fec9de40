// Package journal keeps what happened in files of a bounded size, and reads it back.
//
// Any goroutine may add records, and none of them waits for the disk. One goroutine of the
// Journal's own does all the writing (writer.go). Reading needs no Journal, and no agent.
package journal

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	// maxBacklog is how many bytes may wait for the disk. That is 50,000 failures.
	maxBacklog = 8 << 20
	// slowWrite is how long the disk may take before that is a problem.
	slowWrite = 10 * time.Second
	// closeWait is the disk's part of the 2 s within which the agent ends.
	closeWait = 250 * time.Millisecond
)

// DirIn returns the journal's place in a state directory.
func DirIn(stateDir string) string { return filepath.Join(stateDir, "journal") }

// LinkBeside returns where an agent leaves a link to its journal, for readers that know only its socket.
func LinkBeside(socket string) string { return socket + ".journal" }

// Options are a Journal's settings.
type Options struct {
	Dir string
	// Size returns how many bytes its files may have.
	Size func() int64
	// Observe is given each record that is added, and each that earlier agents wrote within Recall. It may
	// be called from several goroutines, and keeps no record.
	Observe func(*Record)
	Recall  time.Duration
	Log     *slog.Logger
}

// A Journal is the writing end.
type Journal struct {
	Options
	backlog *queue.Queue[byte] // whole frames
	missed  atomic.Int64       // records that found it full
	flushes chan chan struct{}
	closing chan struct{}
	closed  chan struct{}

	failure                    atomic.Pointer[error]
	writingSince, syncingSince atomic.Pointer[time.Time] // nil while that is not being done
}

// Open returns at once. What goes wrong with the files is a Problem, and is tried again.
func Open(o Options) *Journal {
	j := &Journal{
		Options: o, backlog: queue.New[byte](maxBacklog),
		flushes: make(chan chan struct{}), closing: make(chan struct{}), closed: make(chan struct{}),
	}
	w := &writer{Journal: j, openedAt: time.Now()}
	go w.run()
	return j
}

// Add queues records.
func (j *Journal) Add(records ...*Record) {
	var data []byte
	for _, r := range records {
		data = appendFrame(data, r)
		j.Observe(r)
	}
	queued := j.backlog.Put(data...)
	if !queued {
		j.Miss(len(records))
	}
}

// Miss has the journal say that it lacks some records.
func (j *Journal) Miss(records int) { j.missed.Add(int64(records)) }

// Flush waits until a reader would find all that was added, or the attempt has failed.
func (j *Journal) Flush(ctx context.Context) {
	flushed := make(chan struct{})
	select {
	case j.flushes <- flushed:
	case <-j.closed:
		return
	case <-ctx.Done():
		return
	}
	select {
	case <-flushed:
	case <-ctx.Done():
	}
}

// Problem returns why records do not reach the disk, or nil.
func (j *Journal) Problem() error {
	for _, since := range []*time.Time{j.syncingSince.Load(), j.writingSince.Load()} {
		if since != nil && time.Since(*since) >= slowWrite {
			return fmt.Errorf("the journal has waited for its disk for %v", time.Since(*since).Round(time.Second))
		}
	}
	if err := j.failure.Load(); err != nil {
		return fmt.Errorf("the journal cannot be written: %w", *err)
	}
	return nil
}

// Close writes what is left, unless the disk is too slow. It starts no sync, which would keep the process alive.
func (j *Journal) Close() {
	close(j.closing)
	select {
	case <-j.closed:
	case <-time.After(closeWait):
	}
}
