package process

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// niceness keeps the runtime's threads ahead of busy programs. The software
	// loop is real-time, but waits for them during a collection.
	niceness = -15
	// spareProcessors lets the software loop find a Go processor at once, even
	// while bulk work and the collector hold one for each core.
	spareProcessors = 4
)

func tune() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(runtime.NumCPU(), 4) + spareProcessors)
	}
	slowRuntimeMonitor()
	if priority, err := unix.Getpriority(unix.PRIO_PROCESS, 0); err != nil || priority != 20 {
		return // the operator has chosen one
	}
	// Threads inherit it. The second round catches those born during the first.
	for range 2 {
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = unix.Setpriority(unix.PRIO_PROCESS, id, niceness) // needs CAP_SYS_NICE
			}
		}
	}
}

// slowRuntimeMonitor lets the kernel delay the runtime's monitor thread, which is the
// first that the runtime makes. Beside a loop that sleeps in system calls it wakes
// thousands of times a second, and on a virtual machine costs more than the loop.
// Nothing here needs it sooner than its own slowest pace.
func slowRuntimeMonitor() {
	tasks, err := os.Open("/proc/self/task")
	if err != nil {
		return
	}
	defer tasks.Close()
	if oldest, _ := tasks.Readdirnames(2); len(oldest) == 2 {
		_ = os.WriteFile("/proc/"+oldest[1]+"/timerslack_ns", []byte("10000000"), 0) // needs CAP_SYS_NICE
	}
}

// returnMemory gives the system back what a burst of work has left, such as a
// start, a reload or a large Get. An agent at rest allocates nothing, so the
// runtime would keep it for minutes.
func returnMemory() {
	const (
		quiet = 256 << 10 // allocated in one period
		worth = 2 << 20
	)
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var last, atReturn uint64
	for range time.Tick(2 * time.Second) {
		metrics.Read(allocated)
		now := allocated[0].Value.Uint64()
		if now-last < quiet && now-atReturn > worth {
			debug.FreeOSMemory()
			atReturn = now
		}
		last = now
	}
}
