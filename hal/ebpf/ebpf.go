// Package ebpf keeps BFD's time in the kernel: periodic transmission, validation
// of what arrives and the detection timer are tc programs, which carry on while
// the agent is busy, frozen or gone. bpf/token.h tells how they get to run.
//
// It takes only its own sessions' packets. Everything else reaches the host's
// stack, where package auto has the software backend count it, and hand back
// those of ours that another program got to first.
//
// Sessions change under the lock of a paths.Table. One goroutine reads the
// kernel's events, one sends heartbeats, and one maintains the pacer and the filters.
package ebpf

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// eventQueue is short, since events wait in the kernel's ring.
const eventQueue = 256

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
	tables    tables
	keys      *keyStore
	arriving  atomic.Pointer[arrival] // set during Offer
	ring      *ringbuf.Reader
	events    chan hal.Event
	pacer     *pacer
	filters   *filters
	net       safetyNet
	meter     pace.Meter
	repairs   chan struct{} // asks maintain for a repair
	survivors []hal.Session

	// outgoing is where the kernel reads what Install writes, which would else be garbage
	// of a kilobyte each time. It is under the table's lock.
	outgoing struct {
		record  bpfRecord
		command bpfCommand
	}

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
		events: make(chan hal.Event, eventQueue), done: make(chan struct{}),
		repairs: make(chan struct{}, 1),
		net:     safetyNet{routes: map[wire.Discriminator]paths.Route{}, detours: map[wire.Discriminator]*detour{}},
	}
	b.keys = newKeyStore(&b.tables.keyrings)
	spec, err := loadBpf()
	if err != nil {
		return nil, fmt.Errorf("read the eBPF programs: %w", err)
	}
	left, err := findInheritance()
	defer closeMaps(left.maps)
	if err == nil {
		b.objects, err = left.load(spec)
	}
	if errors.Is(err, errUnknownLayout) {
		log.Warn("cannot adopt the sessions in the kernel, so they start again", "reason", err)
		left = inheritance{}
		err = removeStrays(network)
		if err == nil {
			b.objects, err = left.load(spec)
		}
	}
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf(
			"load the eBPF programs: %w; that needs root, or CAP_SYS_ADMIN, outside any user namespace", unix.EPERM)
	}
	if err != nil {
		return nil, fmt.Errorf("load the eBPF programs: %w", err)
	}
	b.pacer, err = newPacer(b.objects, options.OrphanTimeout)
	if err == nil {
		b.filters, err = newFilters(network, b.pacer, &b.tables.vrfs, log, options.Guard)
	}
	if err == nil {
		err = b.tables.open(b.objects, spec)
	}
	if err != nil {
		return nil, errors.Join(err, b.release())
	}
	b.Table = paths.NewTable(b.Capabilities(), network, b, b.events)
	watcher := network.WatchWithoutRoutes()
	failures, err := b.start(left.first)
	if err != nil {
		watcher.Close()
		b.stop()
		if left.maps == nil {
			_ = removeAll(network) // the first error says more
		}
		return nil, errors.Join(err, b.release())
	}
	b.running.Go(func() { b.readEvents(failures) })
	b.running.Go(b.sendHeartbeats)
	b.running.Go(func() { b.maintain(watcher) })
	b.requestRepair() // of what an earlier agent left on links that have no session
	return b, nil
}

func (b *backend) start(earlier *firstLayout) (failures latchedFailures, err error) {
	b.ring, err = ringbuf.NewReader(b.objects.BfdEvents)
	if err != nil {
		return nil, fmt.Errorf("open the event ring: %w", err)
	}
	if earlier != nil {
		if err := b.upgrade(earlier); err != nil {
			return nil, fmt.Errorf("move the sessions in the kernel to this release's maps: %w", err)
		}
		b.log.Info("the sessions in the kernel have moved to this release's maps", "layout", layoutVersion)
	}
	_, err = b.pacer.ensure()
	if err != nil {
		return nil, fmt.Errorf("set up the pacer: %w", err)
	}
	failures, err = b.adopt()
	if err != nil {
		return nil, fmt.Errorf("adopt the sessions in the kernel: %w", err)
	}
	return failures, nil
}

func (b *backend) Capabilities() hal.Capabilities {
	capacity := growmap.MaxChunks * growmap.ChunkSize
	if b.options.Capacity > 0 {
		capacity = min(capacity, b.options.Capacity)
	}
	return hal.Capabilities{
		Name: "ebpf", Capacity: capacity, MinInterval: time.Millisecond,
		Features: hal.FeatureAuth | hal.FeatureMicroBFD | hal.FeaturePadding | hal.FeatureVRF | hal.FeatureMultihop |
			hal.FeatureRemoteLAG |
			hal.FeatureDurable | hal.FeatureDSCP | hal.FeatureHostStack, // the last is for Admit to refuse
	}
}

func (b *backend) Events() <-chan hal.Event { return b.events }

// readEvents passes up the failures found at adoption, and then the ring.
func (b *backend) readEvents(failures latchedFailures) {
	for _, failure := range failures {
		running := b.raise(failure)
		if !running {
			return
		}
	}
	var record ringbuf.Record
	for b.ring.ReadInto(&record) == nil { // until the ring is closed
		event := eventOf(record.RawSample)
		if event.Kind == eventStalled {
			b.requestRepair()
			continue
		}
		if failures.supersedes(event) {
			continue
		}
		running := b.raise(event)
		if !running {
			return
		}
	}
}

// raise waits until an event is passed up, and returns false if the backend stops first.
func (b *backend) raise(raw bpfEvent) bool {
	event := decodeEvent(raw)
	if event.Kind == hal.Expired || event.Kind == hal.Received && event.Packet.State <= wire.Down {
		b.blame(&event, pace.Instant(raw.Time))
	}
	select {
	case b.events <- event:
		return true
	case <-b.done:
		return false
	}
}

// readSession returns the kernel's state of a session, and whether there is such a session.
func (b *backend) readSession(id wire.Discriminator) (s bpfSession, exists bool) {
	var slot int
	err := b.With(id, func(e *paths.Entry) error {
		slot = e.Slot
		return nil
	})
	if err != nil {
		return bpfSession{}, false
	}
	// Until the pacer has run the command, the slot may hold an earlier session.
	err = b.tables.sessions.Get(slot, &s)
	if err != nil || idOf(&s) != id {
		return bpfSession{}, true
	}
	return s, true
}

func (b *backend) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	clock := pace.NewConverter()
	now := pace.Now()
	counters := make(map[wire.Discriminator]hal.Counters, len(ids))
	for _, id := range ids {
		s, exists := b.readSession(id)
		if !exists {
			continue
		}
		lost := loss.Tally{
			Packets: uint64(s.Lost), InSpell: s.LostInSpell, LastAt: pace.Instant(s.LostAt) * pace.Instant(time.Second),
		}
		counters[id] = hal.Counters{
			Sent: s.Sent, Received: s.Received, Dropped: s.Dropped,
			LastSent: clock.Time(pace.Instant(s.SentAt)), LastReceived: clock.Time(pace.Instant(s.LastRx)),
			LastDropped: clock.Time(pace.Instant(s.DroppedAt)), LastDiscard: wire.Discard(s.LastDiscard),
			LongestSilence: time.Duration(s.LongestSilence), Loss: lost.At(now),
			PeerKeyID: s.PeerKeyId, HasPeerKeyID: s.HasPeerKeyId != 0,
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
	b.meter.Report(&usage, pace.Now())
	return []hal.Usage{usage}
}

func (b *backend) Survivors() []hal.Session {
	survivors := b.survivors
	b.survivors = nil
	return survivors
}

func (b *backend) Close() error {
	b.stop()
	b.pacer.drain()
	b.LeaveGroups()
	return errors.Join(removeAll(b.network), growmap.Wipe(b.objects.BfdKeyrings), b.release())
}

func (b *backend) stop() {
	b.Stop()
	close(b.done)
	if b.ring != nil {
		_ = b.ring.Close() // only ends readEvents
	}
	b.running.Wait()
	b.net.stop()
}

func (b *backend) release() error {
	b.pacer.close()
	b.tables.close()
	return b.objects.Close()
}
