package process

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"golang.org/x/sys/unix"
)

const (
	tuneInterval   = 2 * time.Second
	hurriedPercent = 150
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
	if priority, err := unix.Getpriority(unix.PRIO_PROCESS, 0); err != nil || priority != 20 {
		return // the operator has chosen one
	}
	// Threads inherit it. The second round catches those born during the first.
	for range 2 {
		for _, id := range listThreads() {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, niceness) // needs CAP_SYS_NICE
		}
	}
}

// keepTuned follows the load, for as long as the process runs.
func keepTuned(hurry <-chan struct{}) {
	var monitor runtimeMonitor
	var memory memoryTuner
	ticks := time.NewTicker(tuneInterval)
	for {
		memory.tune()
		select {
		case <-ticks.C:
			monitor.tune()
		case <-hurry:
			memory.allow(hurriedPercent)
			time.Sleep(tuneInterval)
			ticks.Reset(tuneInterval)
		}
	}
}

// Hurry says that speed counts for more than memory for a moment, as when thousands of
// sessions fail at once. A collection would then take as long as telling their followers.
// Any goroutine may call it, and it never blocks.
func (p *Process) Hurry() {
	select {
	case p.hurry <- struct{}{}:
	default:
	}
}

// A memoryTuner keeps the process close to the memory that it needs.
type memoryTuner struct {
	allocated, allocatedAtReturn uint64
	percent                      int // as last given to the collector
}

func (t *memoryTuner) tune() {
	const (
		quiet = 256 << 10 // allocated in one period
		worth = 2 << 20
	)
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	metrics.Read(samples)
	allocated := samples[0].Value.Uint64()
	// An agent at rest allocates nothing, so the runtime would keep for minutes what a burst
	// of work has left, such as a start, a reload or a large Get.
	if allocated-t.allocated < quiet && allocated-t.allocatedAtReturn > worth {
		debug.FreeOSMemory()
		t.allocatedAtReturn = allocated
	}
	t.allocated = allocated
	t.allow(garbagePercent(samples[1].Value.Uint64()))
}

// allow lets so much garbage gather, in percent of what is live, unless the operator has chosen.
func (t *memoryTuner) allow(percent int) {
	if percent != t.percent && os.Getenv("GOGC") == "" {
		t.percent = percent
		debug.SetGCPercent(percent)
	}
}

// garbagePercent says how much garbage may gather beside so many live bytes: 12 MB, within
// a quarter and a half of them. Left alone, the runtime lets the heap double. That is the
// peak while a client polls, and much of it stays, as holes between the sessions.
func garbagePercent(live uint64) int {
	const allowed = 12 << 20
	return int(min(max(100*allowed/max(live, 1), 25), 50))
}
