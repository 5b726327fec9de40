package process

import (
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// niceness keeps the runtime's threads ahead of busy programs. The software
	// loop is real-time, but waits for them during a collection.
	niceness = -19
	// timeSlice is the shortest that Linux gives. From 6.12 on, a thread that wakes goes ahead of one with a longer.
	timeSlice = 100 * time.Microsecond
	// spareProcessors lets the software loop find a Go processor at once, even
	// while bulk work and the collector hold one for each core.
	spareProcessors = 4
	// garbagePercent is how much garbage may gather. Sessions live long, and left alone the
	// runtime lets their heap double.
	garbagePercent = 30
	// settleTime is how long the sessions of a new configuration take to come Up.
	settleTime = 5 * time.Second
)

// returnMemorySoon gives back what a start or a reload has needed. An agent at rest allocates
// nothing, so the runtime would keep that for minutes.
func returnMemorySoon() { time.AfterFunc(settleTime, debug.FreeOSMemory) }

func tune() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(garbagePercent)
	}
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(runtime.NumCPU(), 4) + spareProcessors)
	}
	if priority, err := unix.Getpriority(unix.PRIO_PROCESS, 0); err != nil || priority != 20 {
		return // the operator has chosen one
	}
	// Threads inherit it. The second round catches those born during the first.
	for range 2 {
		for _, id := range listThreads() {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, niceness) // needs CAP_SYS_NICE
			shortenSlice(id)
		}
	}
}

func shortenSlice(thread int) {
	attr, err := unix.SchedGetAttr(thread, 0)
	if err == nil && attr.Policy == unix.SCHED_NORMAL {
		attr.Runtime = uint64(timeSlice)
		_ = unix.SchedSetAttr(thread, attr, 0) // only punctuality depends on it
	}
}

// listThreads returns the IDs of the process's threads.
func listThreads() (ids []int) {
	tasks, err := os.Open("/proc/self/task")
	if err != nil {
		return nil
	}
	defer tasks.Close()
	names, _ := tasks.Readdirnames(0)
	for _, name := range names {
		if id, err := strconv.Atoi(name); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}
