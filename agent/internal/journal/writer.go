package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	// Records go to the kernel at once, which a crash of the agent does not undo. They are synced
	// syncDelay later, so that a power cut costs under 2 s, and flash is written no more often than that.
	syncDelay = time.Second
	// retryPause is the wait after a write that failed.
	retryPause = 5 * time.Second
	// openMark is a file that is there from Open to Close.
	openMark = "open"
)

// A writer is the state of the Journal's goroutine.
type writer struct {
	*Journal
	openedAt time.Time
	shares   shares
	waiting  map[ring][][]byte // frames that have left the backlog
	unsynced map[string]bool   // files and directories
	marked   bool

	syncDue, retryDue <-chan time.Time
	synced            chan error // nil unless a sync is under way
}

func (w *writer) run() {
	defer close(w.closed)
	w.waiting = map[ring][][]byte{}
	w.unsynced = map[string]bool{}
	w.onDisk(w.recall)
	for {
		news := w.backlog.Ready()
		if w.retryDue != nil {
			news = nil
		}
		syncDue := w.syncDue
		if w.synced != nil {
			syncDue = nil
		}
		select {
		case <-news:
			w.onDisk(w.write)
		case <-w.retryDue:
			w.onDisk(w.write)
		case flushed := <-w.flushes:
			w.onDisk(w.write)
			close(flushed)
		case <-syncDue:
			w.startSync()
		case err := <-w.synced:
			w.synced = nil
			w.syncingSince.Store(nil)
			w.complain(err)
		case <-w.closing:
			w.finish()
			return
		}
	}
}

// onDisk does work that may hang, or fail.
func (w *writer) onDisk(work func() error) {
	w.writingSince.Store(new(time.Now()))
	err := work()
	w.writingSince.Store(nil)
	w.complain(err)
}

// complain makes an error a Problem, until a write succeeds.
func (w *writer) complain(err error) {
	if err == nil {
		return
	}
	w.retryDue = time.After(retryPause)
	last := w.failure.Swap(&err)
	if last == nil {
		w.Log.Warn("the journal cannot be written, so records wait in memory", "error", err)
	}
}

// recall takes in what earlier agents have written lately. So restarts renew no subject's share.
func (w *writer) recall() error {
	if _, err := os.Lstat(filepath.Join(w.Dir, openMark)); err == nil {
		w.Add(NewRecord(w.openedAt, KindCrash,
			"the last agent did not stop in order: it crashed or was killed, or its host or its disk failed"))
	}
	since := w.openedAt.Add(-w.Recall)
	err := eachSegment(w.Dir, since, func(s segment, data []byte) error {
		for r, frame := range frames(data) {
			if r == nil || r.At().Before(since) {
				continue
			}
			w.Observe(r)
			if s.ring == mainRing && dayOf(r.At()).Equal(dayOf(w.openedAt)) {
				w.shares.charge(r, len(frame), w.Size(), w.openedAt)
			}
		}
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// write writes what an earlier attempt has left, and then the backlog.
func (w *writer) write() error {
	if err := w.writeWaiting(); err != nil {
		return err
	}
	data := w.backlog.Take()
	missed := w.missed.Swap(0)
	if missed > 0 {
		reason := fmt.Sprintf("%d records or more are missing before this one, as the disk was full or too slow",
			missed)
		data = appendFrame(data, NewRecord(time.Now(), KindGap, reason))
	}
	now := time.Now()
	size := w.Size()
	for r, frame := range frames(data) {
		to := w.shares.charge(r, len(frame), size, now)
		w.waiting[to] = append(w.waiting[to], frame)
	}
	if err := w.writeWaiting(); err != nil {
		return err
	}
	w.retryDue = nil
	w.failure.Store(nil)
	return nil
}

func (w *writer) writeWaiting() error {
	if len(w.waiting) == 0 {
		return nil
	}
	segments, err := w.prepare()
	if err != nil {
		return err
	}
	s := shelf{dir: w.Dir, limit: w.Size(), segments: segments}
	for r := range w.waiting {
		for len(w.waiting[r]) > 0 {
			path, taken, err := s.put(r, w.waiting[r])
			if err != nil {
				return err
			}
			w.waiting[r] = w.waiting[r][taken:]
			w.syncSoon(path)
			w.syncSoon(w.Dir) // which costs nothing unless the file is new
		}
		delete(w.waiting, r)
	}
	return nil
}

// prepare lists the segments, and makes the directory and the mark if they are missing.
func (w *writer) prepare() ([]segment, error) {
	segments, err := listSegments(w.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		w.marked = false
		err = os.Mkdir(w.Dir, 0o700)
		w.syncSoon(filepath.Dir(w.Dir))
	}
	if err == nil && !w.marked {
		err = os.WriteFile(filepath.Join(w.Dir, openMark), nil, 0o600)
		w.marked = err == nil
		w.syncSoon(w.Dir)
	}
	return segments, err
}

func (w *writer) syncSoon(path string) {
	w.unsynced[path] = true
	if w.syncDue == nil {
		w.syncDue = time.After(syncDelay)
	}
}

// startSync has another goroutine wait for the disk, so that writing goes on meanwhile.
func (w *writer) startSync() {
	paths := slices.Collect(maps.Keys(w.unsynced))
	clear(w.unsynced)
	w.syncDue = nil
	w.syncingSince.Store(new(time.Now()))
	synced := make(chan error, 1)
	w.synced = synced
	go func() { synced <- syncFiles(paths) }()
}

func syncFiles(paths []string) (err error) {
	for _, path := range paths {
		f, gone := os.Open(path)
		if gone == nil {
			err = errors.Join(err, f.Sync(), f.Close())
		}
	}
	return err
}

// finish leaves the mark if records are lost, so that the next agent tells of it.
func (w *writer) finish() {
	w.onDisk(w.write)
	if w.failure.Load() == nil {
		_ = os.Remove(filepath.Join(w.Dir, openMark))
	}
}
