package software

// This file decides when the loop wakes. Waking costs more than the work that follows,
// above all in a virtual machine, so packets that say Up mostly wait for the next timer.
// They carry the kernel's timestamp, and are read before anything expires.

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

const (
	// A nap is a sleep of up to napLimit. Packets that say Up never cut it short.
	napLimit = pace.LongestTickGap

	// While all is calm they cut short no sleep of up to calmLimit, which is then the
	// longest that a Poll waits. Calm returns calmAfter the last command or news.
	calmLimit = pace.Instant(50 * time.Millisecond)
	calmAfter = pace.Instant(2 * time.Second)

	// stallLimit is how late a wake-up must be to count as a stall.
	stallLimit = pace.Instant(time.Millisecond)
	// longestStep is how long the work between two readings of the clock must take for that.
	longestStep = pace.Instant(5 * time.Millisecond)
)

// traffic is how much one round has read.
type traffic uint8

const (
	// light traffic changes nothing.
	light traffic = iota
	// A trickle of packets that say Up, while all is calm, is read every calmLimit.
	trickle
	// heavy traffic of packets that say Up is read after a nap, before a buffer fills.
	heavy
	// A flood of any other packets is too, and meanwhile no packet wakes the loop.
	flood
)

// trafficOf judges the packets that were just read from a socket.
func (l *loop) trafficOf(s *socket, packets int) traffic {
	switch {
	case s.strays, s.notUp && packets > 1:
		return flood
	case packets > s.heavyPast, packets > 1 && s.mayWait(l.calm()) == napLimit:
		return heavy
	case s.mayWait(l.calm()) != calmLimit:
		return light
	}
	previous := l.lastCalmRead
	l.lastCalmRead = l.now
	if previous < l.now && l.now-previous <= calmLimit+napLimit {
		return trickle
	}
	return light
}

// heavyLimit returns how many packets make heavy traffic for a socket. They may have come
// within a nap, and its buffer has to hold what calmLimit brings at that rate.
func heavyLimit(fd int) int {
	const packetMemory = 4096                                          // on many drivers, however short it is
	size, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF) // zero errs on the safe side
	return min(max(size/packetMemory/int(calmLimit/napLimit), 1), 4*batch)
}

// calm reports whether packets that say Up are unlikely to be news. While sessions are
// offloaded they may be for the safety net, and the kernel's timers do not wait for them.
func (l *loop) calm() bool {
	return l.now > l.lastNews+calmAfter && len(l.net.ids) == 0
}

// mayWait returns the longest sleep that the socket's packets do not cut short.
func (s *socket) mayWait(calm bool) pace.Instant {
	switch {
	case s.strays || s.notUp:
		return 0
	case calm && s.member == 0:
		return calmLimit
	}
	return napLimit
}

// wakers returns the descriptors that cut a sleep short, the doorbell first.
func (l *loop) wakers(length pace.Instant, read traffic) []unix.PollFd {
	p := &l.poller
	p.fds = p.fds[:0]
	p.watch(l.doorbell)
	if read == flood {
		return p.fds
	}
	p.watch(p.epoll)
	calm := l.calm()
	for _, s := range p.direct {
		if length > s.mayWait(calm) {
			p.watch(s.fd)
		}
	}
	return p.fds
}

// sleep waits until next, or a command, or a packet that cannot wait.
func (l *loop) sleep(next pace.Instant, read traffic) {
	now := pace.Now()
	switch read {
	case light:
	case trickle:
		next = min(next, now+calmLimit)
	case heavy, flood:
		next = min(next, now+napLimit)
	}
	wakers := l.wakers(next-now, read)
	l.sleeping.Store(true)
	if len(l.commands) == 0 && next > now {
		timeout := unix.NsecToTimespec(int64(min(next-now, pace.Instant(time.Hour))))
		_, _ = unix.Ppoll(wakers, &timeout, nil) // an interruption is just an early wake-up
		if wakers[0].Revents != 0 {
			var count [8]byte
			_, _ = unix.Read(l.doorbell, count[:])
		}
	}
	l.sleeping.Store(false)

	woke := pace.Now()
	l.noteLateness(woke, woke-max(next, l.now))
	l.pauses.check(round{slept: now, due: next, woke: woke})
	l.now = woke
}

// advance moves the loop's time on while it is awake. The host may stall then too.
func (l *loop) advance(now pace.Instant) {
	if took := now - l.now; took > longestStep {
		l.startGrace(now, took)
	}
	l.now = now
}

func (l *loop) startGrace(now, stall pace.Instant) {
	l.graceUntil = max(l.graceUntil, now+pace.Grace(stall))
}

// noteLateness counts a wake-up unless it was early, and starts a grace after a stall.
func (l *loop) noteLateness(woke, late pace.Instant) {
	if late < 0 {
		return
	}
	if late > stallLimit {
		l.startGrace(woke, late)
	}
	bucket := 0
	for bucket < len(l.lateness)-1 && time.Duration(late) > hal.LatenessBound(bucket) {
		bucket++
	}
	l.lateness[bucket].Add(1)
	l.latenessSum.Add(int64(late))
}
