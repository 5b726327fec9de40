package software

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const commandQueue = 1024

// A command is one request to the loop.
type command struct {
	session *session
	program *program
	send    wire.Packet
	remove  bool
	wake    bool

	listen, unlisten *socket
	cover            *coverChange
	park             chan<- struct{} // closed once the Polls have begun
	stop             bool
}

// links is the part of a platform.Network that the loop reads. It takes no lock.
type links interface {
	Link(index int) (platform.Link, bool)
}

type loop struct {
	network  links
	log      *slog.Logger
	events   chan<- hal.Event
	commands chan command
	doorbell int // an eventfd
	sleeping atomic.Bool
	stopped  chan struct{}

	drops       [wire.SocketDrop + 1]atomic.Uint64
	lateness    [10]atomic.Uint64
	latenessSum atomic.Int64
	samples     samples
	net         safetyNet
	unparked    atomic.Int32 // sessions whose peers have yet to agree to wait

	// The rest belongs to the loop's goroutine.
	now             pace.Instant
	heardUntil      pace.Instant // all that arrived before this has been read
	graceUntil      pace.Instant // expiries wait for this, after a stall
	lastNews        pace.Instant // of the last command, or packet that was not the expected one
	lastCalmRead    pace.Instant // of packets that may wait for calmLimit
	pauses          pauseWatch
	clock           pace.Converter
	random          *rand.PCG
	schedule        schedule
	convoys         convoys
	priority        priority
	demux           demux
	poller          poller
	in              inbox
	out             outbox
	senders         map[*session]*sender
	payload, packet []byte

	strayClock, unmatchedClock pace.Instant
}

func newLoop(network links, events chan<- hal.Event, log *slog.Logger) (*loop, error) {
	l := &loop{
		network: network, log: log, events: events, commands: make(chan command, commandQueue),
		stopped: make(chan struct{}), demux: newDemux(network), senders: map[*session]*sender{},
		random: rand.NewPCG(rand.Uint64(), rand.Uint64()), //nolint:gosec // for jitter
	}
	var err error
	l.doorbell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("make an eventfd: %w", err)
	}
	l.in.init()
	if err := errors.Join(l.poller.open(), l.out.open()); err != nil {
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
	l.poller.close()
	for s := range l.senders {
		l.closeSender(s)
	}
	l.out.close()
}

// do queues a command. It waits only if the queue is full.
func (l *loop) do(c command) {
	l.commands <- c
	wasSleeping := l.sleeping.Swap(false)
	if wasSleeping {
		_, _ = unix.Write(l.doorbell, []byte{1, 0, 0, 0, 0, 0, 0, 1})
	}
}

func (l *loop) run() {
	defer close(l.stopped)
	runtime.LockOSThread() // never unlocked: the thread and its priority end with the loop
	l.priority.start()
	thread := openThisThread()
	defer thread.close()
	l.pauses.thread = thread
	visit := l.visit
	l.now = pace.Now()
	for stop := false; !stop; {
		l.advance(pace.Now())
		l.clock = pace.NewConverter()
		for range len(l.commands) {
			c := <-l.commands
			l.execute(c)
			stop = stop || c.stop
		}
		l.priority.follow(l.log)
		// Sending comes first, so that no backlog of packets makes it late. Nothing
		// expires before what arrived up to its deadline has been read.
		l.runTimers(visit)
		read := l.receive()
		next := l.runTimers(visit)
		if !stop {
			l.sleep(next, read)
		}
	}
}

// runTimers does all that is due, and returns when there is more.
func (l *loop) runTimers(visit func(*session) pace.Instant) pace.Instant {
	l.advance(pace.Now())
	next := l.schedule.sweep(l.now, visit)
	l.out.flush(l.now)
	return next
}

func (l *loop) execute(c command) {
	l.lastNews = l.now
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
			l.transmit(c.session, c.send)
		}
	case c.cover != nil:
		l.net.apply(c.cover)
	case c.park != nil:
		l.parkAll()
		close(c.park)
	case c.listen != nil:
		l.poller.add(c.listen)
	case c.unlisten != nil:
		l.poller.remove(c.unlisten)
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
