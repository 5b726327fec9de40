package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// field returns the number after a label in a file of /proc, or zero.
func field(file, label string) int {
	data, _ := os.ReadFile(file)
	_, rest, _ := strings.Cut(string(data), label)
	n := 0
	_, _ = fmt.Sscan(rest, &n)
	return n
}

// timerInterrupts returns how many the machine has had, or zero if it does not say.
func timerInterrupts() (total int) {
	data, _ := os.ReadFile("/proc/interrupts")
	for line := range strings.Lines(string(data)) {
		if !strings.Contains(line, "LOC:") && !strings.Contains(line, "arch_timer") {
			continue
		}
		for _, word := range strings.Fields(line)[1:] {
			count, err := strconv.Atoi(word)
			if err != nil {
				break
			}
			total += count
		}
	}
	return total
}

// processTime returns the CPU time of all of a process's threads.
func processTime(pid int) time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|2), &ts) // the clock of clock_getcpuclockid
	return time.Duration(ts.Nano())
}

// Spinner returns the hidden command that burns one core for a while.
func Spinner() *cobra.Command {
	return &cobra.Command{
		Use:    "spin CORE PRIORITY DURATION",
		Hidden: true,
		Args:   cobra.ExactArgs(3),
		RunE: func(_ *cobra.Command, args []string) error {
			core, _ := strconv.Atoi(args[0])
			priority, _ := strconv.ParseUint(args[1], 10, 8)
			d, err := time.ParseDuration(args[2])
			attr := unix.SchedAttr{Policy: unix.SCHED_NORMAL}
			if priority > 0 {
				attr = unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: uint32(priority)}
			}
			err = errors.Join(err, takeCore(core, attr))
			for end := time.Now().Add(d); err == nil && time.Now().Before(end); {
				continue
			}
			return err
		},
	}
}

// takeCore binds the calling goroutine to a core, under a policy.
func takeCore(core int, attr unix.SchedAttr) error {
	runtime.LockOSThread()
	var cores unix.CPUSet
	cores.Set(core)
	return errors.Join(unix.SchedSetaffinity(0, &cores), unix.SchedSetAttr(0, &attr, 0))
}

// loopCommand runs one of our hidden commands.
func loopCommand(args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...)
	// Preemption would hand the loop between threads, and leave gaps.
	cmd.Env = []string{"GODEBUG=asyncpreemptoff=1", "GOGC=off"}
	cmd.Stderr = os.Stderr
	return cmd
}

// spin keeps every core busy with loops, and returns when they have ended.
func spin(perCore, priority int, d time.Duration) (err error) {
	var loops []*exec.Cmd
	for i := range perCore * runtime.NumCPU() {
		cmd := loopCommand("spin", strconv.Itoa(i%runtime.NumCPU()), strconv.Itoa(priority), d.String())
		err = cmd.Start()
		if err != nil {
			break
		}
		loops = append(loops, cmd)
	}
	for _, cmd := range loops {
		if waitErr := cmd.Wait(); err == nil {
			err = waitErr
		}
	}
	return err
}

func describeMachine(bird3 string) string {
	data, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(data), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	version := func(program string) string {
		out, _ := exec.Command(program, "--version").CombinedOutput()
		return append(strings.Fields(string(out)), "", "", "")[2]
	}
	linux := strings.Join(strings.SplitN(string(release), ".", 3)[:2], ".")
	return fmt.Sprintf("Measured with `make bench` on %d cores (%s), Linux %s, with BIRD %s, BIRD %s and FRR %s.",
		runtime.NumCPU(), model, linux, version("bird"), version(bird3), version("bfdd"))
}

// sleepUntil waits for a time of the monotonic clock. It goes around the Go runtime,
// whose own threads would wake with it.
func sleepUntil(nanoseconds int64) {
	due := unix.NsecToTimespec(nanoseconds)
	_, _, _ = unix.RawSyscall6(unix.SYS_CLOCK_NANOSLEEP, unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME,
		uintptr(unsafe.Pointer(&due)), 0, 0, 0)
}
