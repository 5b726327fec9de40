package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/farend"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// deletions delivers the time at which each IPv4 route of a host is deleted. It listens on a
// real-time thread, so that busy loops do not delay it.
func deletions(host *lab.Host) (times <-chan time.Time, stop func(), err error) {
	var fd int
	err = host.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	platform.GrowBuffers(fd, 64<<20)
	err = errors.Join(unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_IPV4_ROUTE}),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 1}))
	deleted := make(chan time.Time, 1<<15)
	var stopped atomic.Bool
	go func() {
		defer unix.Close(fd)
		runtime.LockOSThread()                                                             // the thread ends with it
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0) // the benchmark is root
		message := make([]byte, 4096)
		for !stopped.Load() {
			n, _ := unix.Read(fd, message)
			for n >= unix.SizeofNlMsghdr {
				if binary.NativeEndian.Uint16(message[4:]) == unix.RTM_DELROUTE {
					deleted <- time.Now()
				}
				n, _, _ = unix.Recvfrom(fd, message, unix.MSG_DONTWAIT)
			}
			// To be woken for each of many would slow down whoever deletes them.
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 200_000}, nil)
		}
	}()
	return deleted, func() { stopped.Store(true) }, err
}

func (b *bench) routes() (err error) {
	const beside = ", beside eight busy loops a core"
	for _, c := range []struct {
		title               string
		routes, cuts, loops int
		usual, worst        time.Duration
	}{
		{"From Down to a route's removal", 1, 5, 0, time.Millisecond, 5 * time.Millisecond},
		{"The same" + beside, 1, 11, 8, time.Millisecond, 5 * time.Millisecond},
		{"The same for 1,000 routes" + beside, 1000, 7, 8, 10 * time.Millisecond, 20 * time.Millisecond},
		{"The same for 10,000 routes", 10000, 3, 0, 200 * time.Millisecond, 200 * time.Millisecond},
	} {
		w := sessions(1, 50)
		row := b.row(c.title, fmt.Sprintf("%d ms, and %d at worst", c.usual.Milliseconds(), c.worst.Milliseconds()))
		routes := sessions(c.routes, 0).forPeers("  - {prefix: %v/32, via: VIA, table: 7}\n")
		w.more = "routes:\n" + strings.ReplaceAll(routes, "VIA", farend.Address(0).String())
		err = errors.Join(err, b.each(ours, w, func(t *trial) error {
			delays, err := t.timeRemovals(c.routes, c.cuts, c.loops)
			if err != nil {
				return err
			}
			usual := median(delays)
			worst := slices.Max(delays)
			row.set(t.name, millis(usual)+", and "+millis(worst)+" at worst", usual <= c.usual && worst <= c.worst)
			return nil
		}))
	}
	return err
}

// timeRemovals cuts the one session again and again, and returns how long after each Down its last route went.
func (t *trial) timeRemovals(routes, cuts, loops int) (delays []time.Duration, err error) {
	deleted, stop, err := deletions(t.near)
	if err != nil {
		return nil, err
	}
	defer stop()
	for range cuts {
		spun := make(chan error, 1)
		go func() { spun <- spin(loops, 0, 700*time.Millisecond) }()
		time.Sleep(200 * time.Millisecond)
		if err := errors.Join(t.fail(1), <-spun); err != nil {
			return nil, err
		}
		if !within(patience, func() bool { return len(deleted) == routes }) {
			return nil, fmt.Errorf("%d routes of %d were removed", len(deleted), routes)
		}
		var last time.Time
		for range routes {
			last = <-deleted
		}
		_, failed := t.far.Failure(0)
		delays = append(delays, last.Sub(failed))
		if err := t.far.Cut(0); err != nil {
			return nil, err
		}
		within(patience, func() bool { return t.far.Tally().Up == 1 })
	}
	return delays, nil
}
