package vty

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

const (
	socketMode = 0o770 // as FRR's own have
	// bindName is where the socket is made, before it moves into its place with its owner and mode.
	// The kernel goes on listing it by this name, so it is not taken for the socket of a bfdd.
	bindName = "bfd.new"
)

// A socket keeps a listener at a path whose directory is FRR's, which FRR may remove and make again.
type socket struct {
	path    string
	frr     installation
	log     *slog.Logger
	problem problem

	listener net.Listener // nil while there is none
	file     *os.File     // what it is in the directory
}

// renew returns a new listener if one was needed, and could be made.
func (s *socket) renew() net.Listener {
	if s.isInPlace() {
		s.problem.set(s.admitFRR(), s.log)
		return nil
	}
	s.close()
	err := s.open()
	if err != nil {
		s.close()
		s.problem.set(fmt.Errorf("vtysh cannot reach the agent: %w", err), s.log)
		return nil
	}
	s.log.Info("serving vtysh", "socket", s.path)
	s.problem.set(s.admitFRR(), s.log)
	return s.listener
}

func (s *socket) isInPlace() bool {
	if s.file == nil {
		return false
	}
	ours, ourErr := s.file.Stat()
	there, err := os.Lstat(s.path)
	return ourErr == nil && err == nil && os.SameFile(ours, there)
}

func (s *socket) open() error {
	there, err := os.Lstat(s.path)
	switch {
	case err == nil && there.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is no socket", s.path)
	case err == nil && isListenedOn(s.path):
		return fmt.Errorf("another program listens on %s; if that is bfdd, set bfdd=no and restart FRR", s.path)
	}
	name := s.frr.beside(bindName)
	_ = os.Remove(name) // if that fails, so does the bind
	// The file takes the socket's mode, so it is never open to others.
	restrict := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o700) }), err)
	}}
	listener, err := restrict.Listen(context.Background(), "unix", name)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("FRR has yet to make the directory of %s", s.path)
	}
	if err != nil {
		return err
	}
	s.listener = rpc.Limit(listener, "vtysh", maxClients, s.log)
	s.file, err = os.OpenFile(name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	_ = s.admitFRR() // root is served all the same, and renew reports it
	return os.Rename(name, s.path)
}

// admitFRR gives the socket its owner and mode. It goes by the descriptor, since FRR's user
// could put a link in the place of the name.
func (s *socket) admitFRR() error {
	uid, gid, err := s.frr.owner()
	if err != nil {
		return err
	}
	fd := int(s.file.Fd())
	var stat unix.Stat_t
	err = unix.Fstat(fd, &stat)
	switch {
	case err != nil:
	case stat.Mode&unix.S_IFMT != unix.S_IFSOCK || stat.Nlink != 1:
		err = errors.New("it was replaced while it was made")
	case stat.Mode&0o777 != socketMode:
		err = os.Chmod("/proc/self/fd/"+strconv.Itoa(fd), socketMode)
	}
	if err == nil && (int(stat.Uid) != uid || int(stat.Gid) != gid) {
		err = unix.Fchownat(fd, "", uid, gid, unix.AT_EMPTY_PATH)
	}
	if err != nil {
		return fmt.Errorf("only root can use %s: %w; the agent needs CAP_CHOWN", s.path, err)
	}
	return nil
}

// close removes the socket, unless another has taken its place.
func (s *socket) close() {
	if s.isInPlace() {
		_ = os.Remove(s.path) // the next agent, or bfdd, replaces one that stays
	}
	if s.listener != nil {
		_ = s.listener.Close()
	}
	if s.file != nil {
		_ = s.file.Close()
	}
	s.listener = nil
	s.file = nil
}
