package software

import (
	"bytes"
	"runtime"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A thisThread is the thread that opened it, and is for that thread alone.
type thisThread struct {
	schedstat int // a descriptor, or negative on a kernel without CONFIG_SCHED_INFO
	witness   witness
}

func openThisThread() thisThread {
	fd, _ := unix.Open("/proc/thread-self/schedstat", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return thisThread{schedstat: fd, witness: startWitness()}
}

func (t thisThread) close() {
	_ = unix.Close(t.schedstat)
	t.witness.dismiss()
}

func (t thisThread) stops() int64 { return t.witness.ran() }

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

// A witness is a thread that sleeps until it is dismissed. So it runs only when the kernel wakes
// every thread of the process, which it does to stop or freeze them.
type witness struct {
	clock     int32 // of its CPU time
	dismissed chan struct{}
}

func startWitness() witness {
	w := witness{dismissed: make(chan struct{})}
	id := make(chan int)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		id <- unix.Gettid()
		<-w.dismissed
	}()
	const schedulerTimeOfThread = 6 // CPUCLOCK_PERTHREAD_MASK and CPUCLOCK_SCHED
	thread := <-id
	w.clock = int32(^thread<<3 | schedulerTimeOfThread)
	return w
}

func (w witness) dismiss() { close(w.dismissed) }

// ran returns its CPU time in nanoseconds.
func (w witness) ran() int64 {
	var t unix.Timespec
	_ = unix.ClockGettime(w.clock, &t) // it fails only once the thread has gone
	return t.Nano()
}
