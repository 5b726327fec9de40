package sockets

import (
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A poller has the Reader's sockets, and finds those with packets.
//
// Most sockets are seldom used, and a poll pays for each that it names. So one epoll
// descriptor stands for them all. The sockets of steady traffic are not in that, since
// epoll adds to the cost of each packet.
type poller struct {
	epoll   int       // zero if not open
	sockets []*socket // in the order in which they are read
	direct  []*socket // those that epoll does not stand for
	fds     []unix.PollFd
}

func (p *poller) open() error {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return fmt.Errorf("make an epoll descriptor: %w", err)
	}
	p.epoll = fd
	return nil
}

func (p *poller) close() {
	for _, s := range p.sockets {
		_ = unix.Close(s.fd)
	}
	if p.epoll != 0 {
		_ = unix.Close(p.epoll)
	}
}

func (p *poller) add(s *socket) {
	p.sockets = append(p.sockets, s)
	if s.strays || s.notUp {
		err := unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, s.fd, &unix.EpollEvent{Events: unix.EPOLLIN})
		if err == nil {
			return
		}
	}
	p.direct = append(p.direct, s)
}

// remove also closes the socket.
func (p *poller) remove(s *socket) {
	same := func(other *socket) bool { return other == s }
	p.sockets = slices.DeleteFunc(p.sockets, same)
	p.direct = slices.DeleteFunc(p.direct, same)
	_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, s.fd, nil) // fails for a direct one
	_ = unix.Close(s.fd)
}

func (p *poller) watch(fd int) {
	p.fds = append(p.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
}

// findReady sets ready on each socket that has packets, and reports whether it could tell.
func (p *poller) findReady() bool {
	others, ok := p.look(p.direct)
	if ok && others {
		_, ok = p.look(p.sockets)
	}
	return ok
}

// look sets ready on these sockets, and reports whether epoll has any that are.
func (p *poller) look(sockets []*socket) (others, ok bool) {
	p.fds = p.fds[:0]
	p.watch(p.epoll)
	for _, s := range sockets {
		p.watch(s.fd)
	}
	var immediately unix.Timespec
	_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&p.fds[0])), uintptr(len(p.fds)),
		uintptr(unsafe.Pointer(&immediately)), 0, 0, 0)
	if errno != 0 {
		return false, false
	}
	for i, s := range sockets {
		s.ready = p.fds[i+1].Revents != 0
	}
	return p.fds[0].Revents != 0, true
}
