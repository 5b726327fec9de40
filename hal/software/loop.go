package software

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	commandQueue = 1024
	// A socket yields two packets for each session that a sweep can visit, and spareShare
	// more, before timers run again. So under overload reading keeps up with sending, and
	// a flood leaves sending its turn.
	spareShare = 16 * sockets.Batch
)

// A command is one request to the loop. It is about a session, or else a call.
type command struct {
	session *session
	program *program
	send    wire.Packet
	remove  bool
	wake    bool

	call func()
}

type loop struct {
	network  sockets.Links
	log      *slog.Logger
	events   chan<- hal.Event
	commands chan command
	doorbell int // an eventfd
	sleeping atomic.Bool
	stopped  chan struct{}

	drops       [wire.SocketDrop + 1]atomic.Uint64
	lateness    [10]atomic.Uint64
	latenessSum atomic.Int64
	meter       pace.Meter
	samples     samples
	net         safetyNet
	unparked    atomic.Int32 // sessions whose peers have yet to agree to wait

	// The rest belongs to the loop's goroutine.
	now        pace.Instant
	heardUntil pace.Instant // all that arrived before this has been read
	graceUntil pace.Instant // expiries wait for this, after a stall
	stall      pace.Pause   // the longest of late, whatever its cause
	pollsEnd   pace.Instant // see pollTime
	pauses     pauseWatch
	effort     pace.Effort
	wokeAt     pace.Instant
	clock      pace.Converter
	random     *rand.PCG
	schedule   schedule
	convoys    convoys
	priority   priority
	demux      demux
	in         sockets.Reader
	out        outbox
	senders    map[*session]*sockets.Sender
	payload    []byte
	stopping   bool

	unmatchedClock pace.Instant
}

func newLoop(network sockets.Links, events chan<- hal.Event, log *slog.Logger) (*loop, error) {
	l := &loop{
		network: network, log: log, events: events, commands: make(chan command, commandQueue),
		stopped: make(chan struct{}), demux: newDemux(network), senders: map[*session]*sockets.Sender{},
		random: rand.NewPCG(rand.Uint64(), rand.Uint64()), //nolint:gosec // for jitter
	}
	var err error
	l.doorbell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("make an eventfd: %w", err)
	}
	out := &sockets.Outbox{}
	l.out = out
	err = errors.Join(l.in.Open(), out.Open())
	if err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

// release closes every descriptor. The loop must not be running.
func (l *loop) release() {
	for len(l.commands) > 0 {
		l.execute(<-l.commands)
	}
	_ = unix.Close(l.doorbell)
	l.in.Close()
	for s := range l.senders {
		l.closeSender(s)
	}
	l.out.Close()
}

// do queues a command. It waits only if the queue is full.
func (l *loop) do(c command) {
	l.commands <- c
	wasSleeping := l.sleeping.Swap(false)
	if wasSleeping {
		_, _ = unix.Write(l.doorbell, []byte{1, 0, 0, 0, 0, 0, 0, 1})
	}
}

// call has the loop run f, and waits for that.
func (l *loop) call(f func()) {
	done := make(chan struct{})
	l.do(command{call: func() {
		f()
		close(done)
	}})
	<-done
}

// withReader is how a sockets.Set reaches the loop's Reader.
func (l *loop) withReader(f func(*sockets.Reader)) { l.do(command{call: func() { f(&l.in) }}) }

func (l *loop) run() {
	defer close(l.stopped)
	runtime.LockOSThread() // never unlocked: the thread and its priority end with the loop
	l.priority.start()
	thread := openThisThread()
	defer thread.close()
	l.pauses.thread = thread
	visit := l.visit
	dispatch := l.dispatch
	l.now = pace.Now()
	l.wokeAt = l.now
	for {
		l.advance(pace.Now())
		l.clock = pace.NewConverter()
		for range len(l.commands) {
			l.execute(<-l.commands)
		}
		if l.stopping {
			l.out.Flush(l.now)
			return
		}
		l.priority.follow(l.log)
		// Sending comes first, so that no backlog of packets makes it late. Nothing
		// expires before what arrived up to its deadline has been read.
		l.runTimers(visit)
		share := 2*min(len(l.demux.byID), sweepLimit) + spareShare
		l.heardUntil = cmp.Or(l.in.Read(l.now, share, dispatch), l.heardUntil)
		l.sleep(l.runTimers(visit))
	}
}

// runTimers does all that is due, and returns when there is more.
func (l *loop) runTimers(visit func(*session) pace.Instant) pace.Instant {
	l.advance(pace.Now())
	next := l.schedule.sweep(l.now, visit)
	l.out.Flush(l.now)
	return next
}

func (l *loop) execute(c command) {
	switch {
	case c.program != nil:
		l.priority.count(c.session.program, -1)
		l.priority.count(c.program, 1)
		l.install(c.session, c.program)
	case c.remove:
		l.priority.count(c.session.program, -1)
		l.enter(c.session, noHandover)
		l.demux.remove(c.session)
		l.schedule.remove(c.session)
		l.closeSender(c.session)
	case c.wake:
		l.wake(c.session)
	case c.session != nil:
		if c.session.handover.stage != dormant && (c.session.failure == nil || c.send.State <= wire.Down) {
			c.session.handover.renumberAt = 0 // a stalled Poll must not repeat this packet's number
			l.transmit(c.session, c.send)
		}
	default:
		c.call()
	}
}

// raise passes an event up unless the queue is full.
func (l *loop) raise(event hal.Event) bool {
	select {
	case l.events <- event:
		return true
	default:
		return false
	}
}
