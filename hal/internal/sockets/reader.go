package sockets

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// Nap is the longest sleep that packets which say Up do not cut short. Waking costs more
	// than the work that follows, and they carry the kernel's timestamp, so they can wait.
	Nap = pace.LongestTickGap

	// Packets that name no session are read at one per strayEvery, in bursts
	// of strayBurst. The kernel drops the rest.
	strayEvery = pace.Instant(20 * time.Microsecond)
	strayBurst = 16 * Batch

	// crowd is fewer packets than the smallest buffer of a socket holds.
	crowd = 128

	// usualDelay is more than the stack takes over a packet, unless something holds that up.
	usualDelay = pace.Instant(time.Millisecond)
)

// An Arrival is a datagram with where and when it came in.
type Arrival struct {
	platform.Datagram
	Link    int
	Foreign bool // it came to a port that we only watch
	// A LAG member's frames are read twice: BeforeFilters, ahead of any tc program, and
	// AfterFilters, if those passed it on and an offloaded session is on the member.
	BeforeFilters, AfterFilters bool

	// At is when it reached the host, which orders it among a session's packets. AliveAt is
	// from when it proves its sender alive. That is later if the stack held it up, as a
	// firewall's queue does, since the next packet may be held up as long.
	At, AliveAt pace.Instant
}

// traffic is how much the last Read found.
type traffic uint8

const (
	light traffic = iota
	// heavy traffic of packets that say Up is read again after a nap, before a buffer fills.
	heavy
	// A flood of any other packets is too, and meanwhile no packet ends the sleep.
	flood
)

// A Reader reads the sockets of a Set, and sleeps until there is more.
type Reader struct {
	poller     poller
	in         inbox
	traffic    traffic
	strayClock pace.Instant
	// CrowdedAt is when a socket last had so many packets that its buffer may have been full.
	CrowdedAt pace.Instant
}

// Open makes the Reader ready.
func (r *Reader) Open() error {
	r.in.init()
	return r.poller.open()
}

// Close closes all its sockets.
func (r *Reader) Close() { r.poller.close() }

// Read delivers what has arrived, and about share packets of one socket at most. It returns
// the time before which it has read all, or zero if it could not tell. Deliver may keep nothing.
func (r *Reader) Read(now pace.Instant, share int, deliver func(*Arrival)) (heardUntil pace.Instant) {
	r.traffic = light
	known := r.poller.findReady()
	if !known {
		return 0
	}
	heardUntil = now
	for _, s := range r.poller.sockets {
		if !s.ready {
			s.readUntil = now
			continue
		}
		s.ready = false
		packets := r.drain(s, now, share, deliver)
		if packets > share && s.readUntil != now {
			heardUntil = min(heardUntil, r.in.arrival.AliveAt)
		}
		r.traffic = max(r.traffic, s.trafficOf(packets))
	}
	return heardUntil
}

// drain reads one socket until it is empty or has had its share, and returns how
// many packets it read.
func (r *Reader) drain(s *socket, start pace.Instant, share int, deliver func(*Arrival)) (total int) {
	for total <= share {
		if s.strays && r.strayClock > start+strayBurst*strayEvery {
			break
		}
		n := r.readBatch(s, deliver)
		total += n
		if total >= crowd {
			r.CrowdedAt = start
		}
		if s.strays {
			r.strayClock = max(r.strayClock, start) + pace.Instant(n)*strayEvery
		}
		if n < Batch {
			s.readUntil = start
			break
		}
	}
	return total
}

func (r *Reader) readBatch(s *socket, deliver func(*Arrival)) (n int) {
	n, buf, size := r.in.read(s)
	// Timestamps are on the wall clock. Reading that first errs toward a later arrival.
	wall := time.Now().UnixNano()
	now := pace.Now()
	for i := range n {
		stamp, ok := r.in.describe(s, i, buf[i*size:][:r.in.messages[i].length])
		if ok {
			r.in.arrival.At, r.in.arrival.AliveAt = s.timesOf(pace.Instant(wall-stamp), now)
			deliver(&r.in.arrival)
		}
	}
	return n
}

// timesOf returns the times of an Arrival that is read now. A step of the wall clock gives the
// packets that wait at that moment a wrong age, and takes nothing from their proof of life.
func (s *socket) timesOf(age, now pace.Instant) (at, aliveAt pace.Instant) {
	at = now - max(age, 0)
	if at < s.readUntil-usualDelay {
		return at, now
	}
	return at, at
}

func (s *socket) trafficOf(packets int) traffic {
	switch {
	case s.strays, s.notUp && packets > 1:
		return flood
	case packets > 1:
		return heavy
	}
	return light
}

// Until returns how long a sleep from now may last, if the next timer is due at next.
func (r *Reader) Until(now, next pace.Instant) pace.Instant {
	if r.traffic == light {
		return next
	}
	return min(next, now+Nap)
}

// Sleep waits for a length of time, or for a packet that cannot wait, or until the
// descriptor doorbell can be read. It reports whether it can.
func (r *Reader) Sleep(length pace.Instant, doorbell int) (rung bool) {
	wakers := r.wakers(length, doorbell)
	timeout := unix.NsecToTimespec(int64(min(length, pace.Instant(time.Hour))))
	_, _ = unix.Ppoll(wakers, &timeout, nil) // an interruption is just an early wake-up
	return wakers[0].Revents != 0
}

// wakers returns the descriptors that cut a sleep short, the doorbell first.
func (r *Reader) wakers(length pace.Instant, doorbell int) []unix.PollFd {
	p := &r.poller
	p.fds = p.fds[:0]
	p.watch(doorbell)
	if r.traffic == flood {
		return p.fds
	}
	p.watch(p.epoll)
	for _, s := range p.direct {
		if length > Nap || s.strays || s.notUp {
			p.watch(s.fd)
		}
	}
	return p.fds
}
