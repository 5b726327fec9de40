package pace

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// namespaceOffset returns by how much the process's time namespace is ahead of the host on a clock.
// The kernel's programs, and the process before this one, are in no such namespace or in another.
func namespaceOffset(clock string) time.Duration {
	// The file is about the namespace that children get.
	own, _ := os.Readlink("/proc/self/ns/time")
	childrens, _ := os.Readlink("/proc/self/ns/time_for_children")
	if own != childrens {
		return 0
	}
	offsets, _ := os.ReadFile("/proc/self/timens_offsets") // a kernel without it has no such namespaces
	for line := range strings.Lines(string(offsets)) {
		var seconds, nanoseconds int64
		_, err := fmt.Sscanf(line, clock+" %d %d", &seconds, &nanoseconds)
		if err == nil {
			return time.Duration(seconds)*time.Second + time.Duration(nanoseconds)
		}
	}
	return 0
}

// Suspended returns how long the host has been suspended since its boot. Instants leave that time out.
func Suspended() time.Duration {
	offset := namespaceOffset("boottime")
	var sinceBoot unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &sinceBoot) // this clock always exists
	return time.Duration(sinceBoot.Nano()-int64(Now())) - offset
}
