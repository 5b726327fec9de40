package platform

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// fullBatch is about the most messages that one read returns.
const fullBatch = 512

var errMonitorClosed = errors.New("netlink monitor closed")

// A monitor receives multicast netlink messages. Unlike the subscriptions of
// the netlink package, it survives an overflow and reports it.
//
// It waits in a system call of its own. The runtime's poller would wake for each message, also while it rests.
type monitor struct {
	file *os.File
	conn syscall.RawConn
	// A read watches one end of a pipe, and close closes the other.
	closed, open *os.File
	buf          []byte
}

func openMonitor(buffer int, groups ...int) (*monitor, error) {
	return openMonitorOn(unix.NETLINK_ROUTE, buffer, groups...)
}

func openMonitorOn(protocol, buffer int, groups ...int) (*monitor, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, err
	}
	m, err := newMonitor(fd)
	if err != nil {
		return nil, err
	}
	GrowBuffers(fd, buffer)
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	if err == nil {
		err = m.setMembership(unix.NETLINK_ADD_MEMBERSHIP, groups)
	}
	if err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

// newMonitor takes over a socket.
func newMonitor(fd int) (m *monitor, err error) {
	m = &monitor{file: os.NewFile(uintptr(fd), "netlink"), buf: make([]byte, 64<<10)}
	m.conn, err = m.file.SyscallConn()
	if err == nil {
		m.closed, m.open, err = os.Pipe()
	}
	if err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

// setMembership joins or leaves groups, as option says.
func (m *monitor) setMembership(option int, groups []int) (err error) {
	closed := m.conn.Control(func(fd uintptr) {
		for _, group := range groups {
			// A kernel that does not know a group has nothing to tell in it.
			refusal := unix.SetsockoptInt(int(fd), unix.SOL_NETLINK, option, group)
			if !errors.Is(refusal, unix.EINVAL) {
				err = errors.Join(err, refusal)
			}
		}
	})
	return errors.Join(closed, err)
}

// setFilter has the kernel drop the messages that program rejects.
func (m *monitor) setFilter(program []bpf.Instruction) error {
	assembled, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(assembled))
	for i, raw := range assembled {
		filter[i] = unix.SockFilter{Code: raw.Op, Jt: raw.Jt, Jf: raw.Jf, K: raw.K}
	}
	option := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	closed := m.conn.Control(func(fd uintptr) {
		err = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &option)
	})
	return errors.Join(closed, err)
}

func (m *monitor) close() {
	if m != nil {
		_ = errors.Join(m.file.Close(), m.open.Close(), m.closed.Close())
	}
}

// await waits until the socket can be read, and returns false if the monitor is closed first.
func (m *monitor) await(socket uintptr) (readable bool) {
	pipe, err := m.closed.SyscallConn()
	if err != nil {
		return false
	}
	_ = pipe.Control(func(closed uintptr) { // which fails if it is closed
		both := []unix.PollFd{{Fd: int32(socket), Events: unix.POLLIN}, {Fd: int32(closed), Events: unix.POLLIN}}
		_, _ = unix.Poll(both, -1) // after an error the caller finds nothing, and comes again
		readable = both[1].Revents == 0
	})
	return readable
}

// read returns a batch of the kernel's messages, waiting for one unless poll is
// set. Any error but errMonitorClosed means that messages were lost.
func (m *monitor) read(poll bool) (messages []syscall.NetlinkMessage, err error) {
	closed := m.conn.Control(func(fd uintptr) {
		for len(messages) < fullBatch && err == nil {
			n, from, recvErr := unix.Recvfrom(int(fd), m.buf, unix.MSG_TRUNC|unix.MSG_DONTWAIT)
			sender, _ := from.(*unix.SockaddrNetlink)
			switch {
			case errors.Is(recvErr, unix.EAGAIN) && (poll || len(messages) > 0):
				return
			case errors.Is(recvErr, unix.EAGAIN):
				readable := m.await(fd)
				if !readable {
					err = errMonitorClosed
				}
			case recvErr != nil:
				err = recvErr
			case n > len(m.buf):
				err = unix.EMSGSIZE
			case sender != nil && sender.Pid == 0:
				var more []syscall.NetlinkMessage
				more, err = syscall.ParseNetlinkMessage(slices.Clone(m.buf[:n]))
				messages = append(messages, more...)
			}
		}
	})
	if closed != nil {
		return nil, errMonitorClosed
	}
	return messages, err
}

// follow keeps a mirror current until the monitor is closed. It reloads the mirror
// when messages were lost, or apply finds that they do not say enough.
func (m *monitor) follow(apply func([]syscall.NetlinkMessage) (complete bool), reload func() error) {
	stale := false
	for {
		messages, err := m.read(stale)
		switch {
		case errors.Is(err, errMonitorClosed):
			return
		case err != nil:
			// The kernel dropped messages. Those still queued are older than
			// the dump will be, so they are read off first.
			stale = true
		case !stale:
			stale = !apply(messages)
		case len(messages) == 0:
			stale = reload() != nil
			if stale {
				time.Sleep(100 * time.Millisecond)
			}
		}
	}
}

// GrowBuffers sets a socket's buffers to size bytes, or as near to that as the
// process's privileges allow.
func GrowBuffers(fd, size int) {
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], size); err != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], size)
		}
	}
}

// dump lists the kernel's objects of one kind, for a caller that has subscribed to their changes.
//
// A listing that a change interrupts may lack an object that did not change. If every attempt is
// interrupted, it returns them all: each lacks other objects, and the news of what has gone follows.
func dump(get, answer int, header nl.NetlinkRequestData) (messages []syscall.NetlinkMessage, err error) {
	const attempts = 8
	for range attempts {
		earlier := len(messages)
		request := newRequest(get, unix.NLM_F_DUMP, header)
		err = request.ExecuteIter(unix.NETLINK_ROUTE, 0, func(data []byte) bool {
			header := syscall.NlMsghdr{Type: uint16(answer), Flags: unix.NLM_F_MULTI}
			messages = append(messages, syscall.NetlinkMessage{Header: header, Data: data})
			return true
		})
		if !errors.Is(err, nl.ErrDumpInterrupted) {
			return messages[earlier:], err
		}
	}
	return messages, nil
}
