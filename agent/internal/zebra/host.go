package zebra

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A Host is what the client needs of the machine that FRR runs on.
type Host interface {
	// Dial connects to zebra.
	Dial(context.Context) (net.Conn, error)
	// Ifindex returns the index of an interface, or zero if there is none.
	Ifindex(name string) int
	// Program returns which of FRR's daemons a process is, or "" if that is unknown. Visible
	// says that the process itself was seen to run.
	Program(pid processID) (name string, visible bool)
	// BFDD returns the shell socket of a bfdd in this network namespace, or "" if none runs.
	BFDD() string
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

// Program implements Host. Zebra relays only a daemon's process ID.
func (l Linux) Program(pid processID) (name string, visible bool) {
	id := strconv.FormatUint(uint64(pid), 10)
	commandLine, _ := os.ReadFile(filepath.Join(l.Proc, id, "cmdline")) // empty unless it runs
	for i, word := range strings.Split(string(commandLine), "\x00") {
		// A program that is run through a loader is one of the loader's arguments.
		_, known := protocols[filepath.Base(word)]
		if known && (i == 0 || strings.HasPrefix(word, "/")) {
			return filepath.Base(word), true
		}
	}
	// The IDs of a container mean nothing here, but FRR writes them beside its socket.
	for program := range protocols {
		written, _ := os.ReadFile(filepath.Join(filepath.Dir(l.Socket), program+".pid"))
		if strings.TrimSpace(string(written)) == id {
			return program, false
		}
	}
	return "", false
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
