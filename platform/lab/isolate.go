package lab

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
)

const (
	isolationVariable = "BFD_LAB_ISOLATED"
	asRoot            = "root"
	asUser            = "user"
)

func isolated() bool { return os.Getenv(isolationVariable) != "" }

// Privileged reports whether the process is root outside any user namespace of
// the lab's, and so may load eBPF programs.
func Privileged() bool { return os.Geteuid() == 0 && os.Getenv(isolationVariable) != asUser }

// Isolate runs the program again in a network namespace of its own, inside a
// user namespace unless it is root, and exits with its status. In that second
// run it returns nil. Call it first in main or TestMain.
func Isolate() error {
	if isolated() {
		return nil
	}
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Args[0] = os.Args[0]
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	identity := asRoot
	if os.Geteuid() != 0 {
		identity = asUser
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	cmd.Env = append(os.Environ(), isolationVariable+"="+identity,
		"PATH=/usr/lib/frr:"+os.Getenv("PATH")+":/usr/sbin:/sbin") // OpenBGPD has a bgpd, too
	runtime.LockOSThread() // the child dies with this thread
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("make a network namespace: %w; run as root, or allow user namespaces", err)
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT)
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // so that it can tidy up
		}
	}()
	_ = cmd.Wait() // its status says it all
	os.Exit(cmd.ProcessState.ExitCode())
	return nil
}
