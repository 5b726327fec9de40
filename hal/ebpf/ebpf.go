// Package ebpf keeps BFD's time in the kernel: periodic transmission, validation
// of what arrives and the detection timer are tc programs, which carry on while
// the agent is busy, frozen or gone. bpf/token.h tells how they get to run.
//
// It takes only its own sessions' packets. Everything else reaches the host's
// stack, where package auto has the software backend count it.
//
// Sessions change under the lock of a paths.Table. One goroutine reads the
// kernel's events, and one maintains the pacer and the filters.
package ebpf

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Options are the backend's settings.
type Options struct {
	// OrphanTimeout returns how long sessions go on after the agent's last sign
	// of life. Nil means a minute.
	OrphanTimeout func() time.Duration
	// Guard drops BFD packets that other programs on this host send on the path
	// of one of our sessions.
	Guard bool
	// Capacity, unless zero, lowers the number of sessions that are taken.
	Capacity int
}

type backend struct {
	*paths.Table
	options   Options
	log       *slog.Logger
	network   *platform.Network
	objects   *bpfObjects
	ring      *ringbuf.Reader
	events    chan hal.Event
	pacer     *pacer
	filters   *filters
	survivors []hal.Session

	done    chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex
	problem string
}

// Open loads the programs, and adopts the sessions that an earlier agent left.
// The result is also a hal.Adopter. It needs Linux 5.17, CAP_SYS_ADMIN,
// CAP_NET_ADMIN and CAP_NET_RAW.
func Open(network *platform.Network, log *slog.Logger, options Options) (hal.HAL, error) {
	b := &backend{
		options: options, log: log, network: network,
		events: make(chan hal.Event, paths.EventQueue), done: make(chan struct{}),
	}
	var err error
	b.objects, err = inherit()
	if errors.Is(err, errUnknownLayout) {
		log.Warn("cannot adopt the sessions in the kernel, so they start again", "reason", err)
		err = removeAll(network)
	}
	adopting := b.objects != nil
	if err == nil && !adopting {
		b.objects, err = load(nil)
	}
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf(
			"load the eBPF programs: %w; that needs root, or CAP_SYS_ADMIN, outside any user namespace", unix.EPERM)
	}
	if err != nil {
		return nil, fmt.Errorf("load the eBPF programs: %w", err)
	}
	b.pacer = &pacer{objects: b.objects, timeout: options.OrphanTimeout}
	b.filters = newFilters(network, b.objects, log, options.Guard)
	b.Table = paths.NewTable(b.Capabilities(), network, b, b.events)
	watcher := network.Watch()
	failures, err := b.start()
	if err != nil {
		watcher.Close()
		b.stop()
		if !adopting {
			_ = removeAll(network) // the first error says more
		}
		return nil, errors.Join(err, b.release())
	}
	b.running.Go(func() { b.readEvents(failures) })
	b.running.Go(func() { b.maintain(watcher) })
	return b, nil
}

func (b *backend) start() (failures latchedFailures, err error) {
	b.ring, err = ringbuf.NewReader(b.objects.BfdEvents)
	if err != nil {
		return nil, fmt.Errorf("open the event ring: %w", err)
	}
	_, err = b.pacer.ensure()
	if err != nil {
		return nil, fmt.Errorf("set up the pacer: %w", err)
	}
	failures, err = b.adopt()
	if err != nil {
		return nil, fmt.Errorf("adopt the sessions in the kernel: %w", err)
	}
	_, err = b.filters.reconcile(true)
	return failures, err
}

func (b *backend) Capabilities() hal.Capabilities {
	capacity := int(b.objects.BfdSessions.MaxEntries())
	if b.options.Capacity > 0 {
		capacity = min(capacity, b.options.Capacity)
	}
	return hal.Capabilities{
		Name: "ebpf", Capacity: capacity, MinInterval: time.Millisecond,
		Features: hal.FeatureMicroBFD | hal.FeaturePadding | hal.FeatureVRF | hal.FeatureMultihop |
			hal.FeatureDurable | hal.FeatureDSCP | hal.FeatureHostStack, // the last is for Admit to refuse
	}
}

func (b *backend) Events() <-chan hal.Event { return b.events }

// readEvents passes up the failures found at adoption, and then the ring.
func (b *backend) readEvents(failures latchedFailures) {
	for _, failure := range failures {
		if ok := b.raise(failure); !ok {
			return
		}
	}
	var record ringbuf.Record
	for b.ring.ReadInto(&record) == nil { // until the ring is closed
		event := eventOf(record.RawSample)
		if failures.supersedes(event) {
			continue
		}
		if ok := b.raise(event); !ok {
			return
		}
	}
}

// raise waits until an event is passed up, and returns false if the backend stops first.
func (b *backend) raise(event bpfEvent) bool {
	select {
	case b.events <- decodeEvent(event):
		return true
	case <-b.done:
		return false
	}
}

// maintain tells the kernel that the agent lives, and repairs what others break.
func (b *backend) maintain(watcher *platform.Watcher) {
	defer watcher.Close()
	tick := time.NewTicker(heartbeatInterval)
	defer tick.Stop()
	healthy := true
	for {
		select {
		case <-b.done:
			return
		case <-tick.C:
			err := b.pacer.heartbeat()
			if err == nil && healthy {
				continue
			}
		case <-watcher.Ready():
			if changes := watcher.Take(); !changes.Links && !changes.Filters {
				continue
			}
		}
		healthy = b.repair()
	}
}

func (b *backend) repair() (healthy bool) {
	pacerRepaired, pacerErr := b.pacer.ensure()
	links, filterErr := b.filters.reconcile(false)
	if pacerRepaired && pacerErr == nil {
		b.log.Warn("the pacer was changed from outside, and is repaired", "interface", shaperName)
	}
	if len(links) > 0 {
		b.log.Warn("receive filters were removed from outside, and are back", "interfaces", links)
	}
	problem := ""
	if err := errors.Join(pacerErr, filterErr); err != nil {
		problem = err.Error()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if problem != b.problem && problem != "" {
		b.log.Error("cannot repair the kernel's timers, and will try again", "error", problem)
	}
	b.problem = problem
	return problem == ""
}

func (b *backend) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	clock := pace.NewConverter()
	counters := make(map[wire.Discriminator]hal.Counters, len(ids))
	var s bpfSession
	for _, id := range ids {
		var slot uint32
		err := b.With(id, func(e *paths.Entry) error {
			slot = uint32(e.Slot)
			return nil
		})
		if err != nil {
			continue
		}
		// Until the pacer has run the command, the slot may hold an earlier session.
		err = b.objects.BfdSessions.LookupWithFlags(&slot, &s, ebpf.LookupLock)
		if err != nil || idOf(&s) != id {
			s = bpfSession{}
		}
		counters[id] = hal.Counters{
			Sent: s.Sent, Received: s.Received, Dropped: s.Dropped,
			LastSent: clock.Time(pace.Instant(s.SentAt)), LastReceived: clock.Time(pace.Instant(s.LastRx)),
			LastDropped: clock.Time(pace.Instant(s.DroppedAt)), LastDiscard: wire.Discard(s.LastDiscard),
			LongestSilence: time.Duration(s.LongestSilence),
		}
	}
	return counters
}

func (b *backend) Usage() []hal.Usage {
	usage := hal.Usage{Capabilities: b.Capabilities(), Sessions: b.Len(), Drops: map[wire.Discard]uint64{}}
	for _, reason := range wire.Discards() {
		var count uint64
		if err := b.objects.BfdDrops.Lookup(uint32(reason), &count); err == nil {
			usage.Drops[reason] = count
		}
	}
	if clock, err := b.pacer.clock(); err == nil {
		usage.Lateness = clock.Lateness[:]
		usage.LatenessSum = time.Duration(clock.LatenessSum)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	usage.Problem = b.problem
	return []hal.Usage{usage}
}

func (b *backend) Survivors() []hal.Session {
	survivors := b.survivors
	b.survivors = nil
	return survivors
}

func (b *backend) Detach() error {
	b.stop()
	return errors.Join(b.pacer.heartbeat(), b.release())
}

func (b *backend) Close() error {
	b.stop()
	b.pacer.drain()
	b.LeaveGroups()
	return errors.Join(removeAll(b.network), b.release())
}

func (b *backend) stop() {
	b.Stop()
	close(b.done)
	if b.ring != nil {
		_ = b.ring.Close() // only ends readEvents
	}
	b.running.Wait()
}

func (b *backend) release() error {
	b.pacer.close()
	return b.objects.Close()
}

// Cleanup has sessions that a dead agent left say AdminDown, and removes all
// that it put into the kernel. It needs no privileges if there is nothing.
func Cleanup(network *platform.Network, log *slog.Logger) error {
	if _, err := findPacer(); err == nil {
		if h, err := Open(network, log, Options{}); err == nil {
			for _, s := range h.(*backend).Survivors() {
				hal.Dismiss(h, s)
			}
			return h.Close()
		}
	}
	return removeAll(network)
}

// removeAll deletes the pacer and every filter of ours, of whatever version.
func removeAll(network *platform.Network) error {
	err := removePacer()
	for link := range network.Links() {
		err = errors.Join(err, detach(link.Index))
	}
	return err
}
