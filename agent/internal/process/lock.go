package process

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	// exitWait is how long an agent that has just been told to go may take.
	exitWait   = 2500 * time.Millisecond
	socketMode = 0o660
	// directoryMode lets any user reach gNMI's certificate. The other files are private.
	directoryMode = 0o751
)

// retryWhileBusy repeats try while it fails with busy, for up to exitWait.
func retryWhileBusy(busy error, try func() error) error {
	deadline := time.Now().Add(exitWait)
	for {
		err := try()
		if !errors.Is(err, busy) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// LockNamespace makes this the one agent of its network namespace. The lock is an
// abstract socket, which belongs to the namespace and ends with the process.
func (p *Process) LockNamespace() error {
	var lock net.PacketConn
	err := retryWhileBusy(syscall.EADDRINUSE, func() (err error) {
		lock, err = new(net.ListenConfig).ListenPacket(context.Background(), "unixgram", "@bfd-agent")
		return err
	})
	if errors.Is(err, syscall.EADDRINUSE) {
		return errors.New("another bfd-agent is running in this network namespace, and holds the BFD ports: " +
			"stop it first, or send it SIGUSR2 to hand over")
	}
	if err == nil {
		p.locks = append(p.locks, lock)
	}
	return err
}

// LockDirectory makes the state directory if it is missing, and keeps other
// agents out of it.
func (p *Process) LockDirectory(dir string) error {
	err := os.MkdirAll(dir, directoryMode)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		p.Log.Error("there is no room for the state directory, so nothing is saved; make room and restart",
			"error", err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("make the state directory: %w; run as root, or choose another --state-dir", err)
	}
	lock, err := os.Open(dir)
	if err != nil {
		return fmt.Errorf("open the state directory: %w; run as root, or choose another --state-dir", err)
	}
	p.locks = append(p.locks, lock)
	err = retryWhileBusy(syscall.EWOULDBLOCK, func() error {
		return syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	})
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return fmt.Errorf("another bfd-agent uses the state directory %s: give each its own --state-dir", dir)
	}
	return err
}

// ListenUnix listens on a socket that its owner and group may use. It replaces a
// socket that a dead program left, and nothing else.
func ListenUnix(path string) (net.Listener, error) {
	const longest = 107
	if path == "" || path[0] == '@' || len(path) > longest {
		return nil, fmt.Errorf("%q is not a file name of 1 to %d bytes", path, longest)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil { //nolint:gosec // the socket's own mode is the guard
		return nil, fmt.Errorf("%w; run as root, or choose another path", err)
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is no socket; choose another path", path)
		}
		if conn, err := new(net.Dialer).DialContext(context.Background(), "unix", path); err == nil {
			return nil, errors.Join(fmt.Errorf("another program listens on %s; give each agent its own socket", path),
				conn.Close())
		}
		_ = os.Remove(path) // if that fails, so does the bind
	}
	// The file takes the socket's mode, so it is never open to others.
	restrict := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), socketMode) }), err)
	}}
	l, err := restrict.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, fmt.Errorf("%w; run as root, or choose another path", err)
	}
	return l, os.Chmod(path, socketMode) // which the umask may have narrowed
}

// ListenTCP listens on HOST:PORT.
func ListenTCP(address string) (net.Listener, error) {
	// A new namespace has its loopback interface down, and so without addresses.
	free := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_FREEBIND, 1)
		})
	}}
	l, err := free.Listen(context.Background(), "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w; stop the program that has it (`ss -tlpn` names it), or choose another address", err)
	}
	return l, err
}
