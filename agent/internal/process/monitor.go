package process

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"
)

// The kernel may delay a thread's timers by its slack.
const (
	monitorSlack = 50 * time.Millisecond
	usualSlack   = 50 * time.Microsecond
)

// A runtimeMonitor is the runtime's monitor thread, which is the first that it makes.
// Beside a loop that sleeps in system calls it wakes thousands of times a second, and on
// a virtual machine costs more than the loop. So the kernel is allowed to delay it, if
// there are spare processors, and nothing has to wait for it to take one back.
type runtimeMonitor struct {
	made int // how many threads the runtime had made when we last looked
}

// tune is for after the start, by when the runtime has most of its threads. Those that the
// monitor makes later inherit its slack, and have to be given the usual one again.
func (m *runtimeMonitor) tune() {
	made, _ := runtime.ThreadCreateProfile(nil)
	if made == m.made || runtime.GOMAXPROCS(0) <= spareProcessors {
		return
	}
	m.made = made
	for age, thread := range listThreads() {
		switch {
		case age == 1:
			setSlack(thread, monitorSlack)
		case slackOf(thread) == monitorSlack:
			setSlack(thread, usualSlack)
		}
	}
}

func slackFile(thread int) string { return fmt.Sprintf("/proc/%d/timerslack_ns", thread) }

// slackOf and setSlack need CAP_SYS_NICE. Without it the monitor is left alone.
func slackOf(thread int) time.Duration {
	text, _ := os.ReadFile(slackFile(thread))
	nanoseconds, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return time.Duration(nanoseconds)
}

func setSlack(thread int, slack time.Duration) {
	_ = os.WriteFile(slackFile(thread), fmt.Append(nil, slack.Nanoseconds()), 0)
}

// listThreads returns the IDs of the process's threads, the oldest first.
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
