package software

import (
	"bytes"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

const (
	// shortestPause is the least that is looked into.
	shortestPause = pace.Instant(2 * time.Millisecond)
	// shortestSleep is more than a poll takes that does not block.
	shortestSleep = pace.Instant(50 * time.Microsecond)
	// queuedEvery is how often the dear reading of thread.queued is renewed.
	queuedEvery = pace.Instant(time.Second)
)

// A thread is the kernel's account of the loop's thread since that began.
type thread interface {
	// usage returns how often it has blocked or been stopped, and how long it has run.
	usage() (blocks int64, ran time.Duration)
	// queued returns how long it has waited for a CPU.
	queued() time.Duration
}

// A pauseWatch tells a pause of the whole host from other reasons for which the loop is
// late. The kernel knows of those: the thread ran, or waited for a CPU, or blocked once
// more than it meant to, as it does when the process is stopped or frozen. Time that the
// kernel cannot account for is time in which it did not run either.
//
// Work and sleep are judged apart. Go's scheduler often blocks the thread at work for a
// moment, which says nothing about the sleep that follows.
type pauseWatch struct {
	thread thread
	last   pace.Pause

	checkedAt pace.Instant // when blocks and ran were read
	blocks    int64
	ran       time.Duration
	queued    time.Duration
	queuedAt  pace.Instant
}

// afterWork judges the time since the loop woke.
func (w *pauseWatch) afterWork(now pace.Instant) { w.check(now, now-w.checkedAt, 0) }

// afterSleep judges a sleep that began with afterWork, and was due to end at a time.
func (w *pauseWatch) afterSleep(due, woke pace.Instant) {
	slept := w.checkedAt
	var meantToBlock int64
	if due > slept && woke-slept > shortestSleep {
		meantToBlock = 1
	}
	w.check(woke, woke-max(due, slept), meantToBlock)
}

func (w *pauseWatch) check(now, late pace.Instant, meantToBlock int64) {
	before := *w
	w.checkedAt = now
	w.blocks, w.ran = w.thread.usage()
	if late < shortestPause && now < w.queuedAt+queuedEvery {
		return
	}
	w.queued = w.thread.queued()
	w.queuedAt = now
	if before.checkedAt == 0 || w.blocks-before.blocks > meantToBlock {
		return
	}
	unexplained := time.Duration(late) - (w.ran - before.ran) - (w.queued - before.queued)
	if pace.Instant(unexplained) >= shortestPause {
		w.last.Note(pace.Pause{End: now, Length: unexplained})
	}
}

// A thisThread is the thread that opened it, and is for that thread alone.
type thisThread struct {
	schedstat int // a descriptor, or negative on a kernel without CONFIG_SCHED_INFO
}

func openThisThread() thisThread {
	fd, _ := unix.Open("/proc/thread-self/schedstat", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return thisThread{schedstat: fd}
}

func (t thisThread) close() { _ = unix.Close(t.schedstat) }

func (thisThread) usage() (blocks int64, ran time.Duration) {
	var u unix.Rusage
	// It cannot block or fail, and the runtime need not hear of it.
	_, _, _ = unix.RawSyscall(unix.SYS_GETRUSAGE, unix.RUSAGE_THREAD, uintptr(unsafe.Pointer(&u)), 0)
	return int64(u.Nvcsw), time.Duration(u.Utime.Nano() + u.Stime.Nano()) //nolint:unconvert // 32 bits on some CPUs
}

// queued is the second number of the file, or zero without that.
func (t thisThread) queued() time.Duration {
	var buffer [80]byte
	n, _ := unix.Pread(t.schedstat, buffer[:], 0)
	_, rest, _ := bytes.Cut(buffer[:max(n, 0)], []byte(" "))
	second, _, _ := bytes.Cut(rest, []byte(" "))
	nanoseconds, _ := strconv.ParseInt(string(second), 10, 64)
	return time.Duration(nanoseconds)
}
