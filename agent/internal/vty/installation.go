package vty

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// An installation is what can be seen of FRR beside the agent's socket.
type installation struct {
	socket string // ours
	// configDir is empty unless the sockets are in FRR's usual place.
	configDir string
}

func installationOf(socket string) installation {
	i := installation{socket: socket}
	for _, usual := range []string{"/run/frr/", "/var/run/frr/"} {
		if rest, ok := strings.CutPrefix(filepath.Clean(socket), usual); ok {
			i.configDir = filepath.Join("/etc/frr", filepath.Dir(rest)) // of a path space, if there is one
		}
	}
	return i
}

func (i installation) beside(name string) string { return filepath.Join(filepath.Dir(i.socket), name) }

// Daemons name FRR's daemons by their sockets. Each makes its socket anew when it starts, so the
// time of that, in Unix nanoseconds, tells one run from the next, also across containers and boots.
type daemons map[string]int64

// daemons also has those that have ended, and left their sockets. watchfrr is none: it outlasts the others.
func (i installation) daemons() daemons {
	found := daemons{}
	entries, _ := os.ReadDir(filepath.Dir(i.socket))
	for _, entry := range entries {
		name := entry.Name()
		if !strings.HasSuffix(name, ".vty") || name == filepath.Base(i.socket) || name == "watchfrr.vty" {
			continue
		}
		if info, err := entry.Info(); err == nil {
			found[name] = info.ModTime().UnixNano()
		}
	}
	return found
}

func (i installation) anyRuns(all daemons) bool {
	for name := range all {
		if isListenedOn(i.beside(name)) {
			return true
		}
	}
	return false
}

// isListenedOn is also true of a program that hangs.
func isListenedOn(path string) bool {
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", path)
	if err == nil {
		_ = conn.Close()
	}
	return !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, fs.ErrNotExist)
}

// readConfig returns what FRR would give bfdd at its start. The error is fs.ErrNotExist if that is unknown.
func (i installation) readConfig() (name, text string, err error) {
	if i.configDir == "" {
		return "", "", fs.ErrNotExist
	}
	name = filepath.Join(i.configDir, "frr.conf")
	data, err := textfile.Read(name)
	if errors.Is(err, fs.ErrNotExist) {
		name = filepath.Join(i.configDir, "bfdd.conf")
		data, err = textfile.Read(name)
	}
	return name, string(data), err
}

// owner returns FRR's user and its vty group: those of zebra's socket for vtysh, or else the usual ones.
func (i installation) owner() (uid, gid int, err error) {
	if info, err := os.Lstat(i.beside("zebra.vty")); err == nil {
		stat, _ := info.Sys().(*syscall.Stat_t)
		return int(stat.Uid), int(stat.Gid), nil
	}
	account, userErr := user.Lookup("frr")
	group, groupErr := user.LookupGroup("frrvty")
	if userErr != nil || groupErr != nil {
		return os.Geteuid(), os.Getegid(), nil
	}
	uid, userErr = strconv.Atoi(account.Uid)
	gid, groupErr = strconv.Atoi(group.Gid)
	return uid, gid, errors.Join(userErr, groupErr)
}
