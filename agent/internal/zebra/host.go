package zebra

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A Host is what the client needs of the machine that FRR runs on.
type Host interface {
	// Dial connects to zebra.
	Dial(context.Context) (net.Conn, error)
	// Ifindex returns the index of an interface, or zero if there is none.
	Ifindex(name string) int
	// Process returns what can be found out about a daemon.
	Process(pid processID) Process
	// BFDD returns the shell socket of a bfdd in this network namespace, or "" if none runs.
	BFDD() string
}

// A Process is one of FRR's. It is zero if it is unknown, or has ended.
type Process struct {
	program string
	// visible says that the process itself was seen to run, and not only its pid file.
	visible bool
	started time.Time
}

// Linux is the Host of the agent's own machine.
type Linux struct {
	Socket  string // zebra's
	Proc    string // where procfs is mounted
	Network *platform.Network
}

// Dial implements Host.
func (l Linux) Dial(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", l.Socket)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; the socket is open only to FRR's user, so the agent needs CAP_DAC_OVERRIDE", err)
	}
	return conn, err
}

// Ifindex implements Host.
func (l Linux) Ifindex(name string) int {
	link, _ := l.Network.LinkByName(name)
	return link.Index
}

// Process implements Host. Zebra relays only a daemon's process ID.
func (l Linux) Process(pid processID) Process {
	id := strconv.FormatUint(uint64(pid), 10)
	commandLine, _ := os.ReadFile(filepath.Join(l.Proc, id, "cmdline")) // empty unless it runs
	for i, word := range strings.Split(string(commandLine), "\x00") {
		// A program that is run through a loader is one of the loader's arguments.
		_, known := protocols[filepath.Base(word)]
		if known && (i == 0 || strings.HasPrefix(word, "/")) {
			return Process{program: filepath.Base(word), visible: true, started: l.startOf(id)}
		}
	}
	// The IDs of a container mean nothing here, but FRR writes them beside its socket.
	for program := range protocols {
		file := filepath.Join(filepath.Dir(l.Socket), program+".pid")
		written, _ := os.ReadFile(file)
		info, err := os.Stat(file)
		if err == nil && strings.TrimSpace(string(written)) == id {
			return Process{program: program, started: info.ModTime()}
		}
	}
	return Process{}
}

// startOf returns when a process started, or the zero time.
func (l Linux) startOf(id string) time.Time {
	const (
		startField = 19                    // counted from the one after the name; see proc_pid_stat(5)
		tick       = 10 * time.Millisecond // USER_HZ
	)
	stat, _ := os.ReadFile(filepath.Join(l.Proc, id, "stat"))
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= startField {
		return time.Time{}
	}
	ticks, err := strconv.ParseInt(fields[startField], 10, 64)
	var uptime unix.Timespec
	err = errors.Join(err, unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime))
	if err != nil {
		return time.Time{}
	}
	return time.Now().Add(time.Duration(ticks)*tick - time.Duration(uptime.Nano()))
}

// BFDD implements Host. Zebra tells no client of another, but the kernel lists the
// namespace's sockets, and bfdd always listens for vtysh.
func (l Linux) BFDD() string {
	sockets, _ := os.ReadFile(filepath.Join(l.Proc, "self/net/unix"))
	for line := range strings.Lines(string(sockets)) {
		if strings.HasSuffix(line, "/bfdd.vty\n") {
			return strings.TrimSpace(line[strings.IndexByte(line, '/'):])
		}
	}
	return ""
}
