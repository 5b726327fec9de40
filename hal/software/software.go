// Package software keeps BFD's time in user space, on any Linux and any kind of
// interface.
//
// One loop on one thread owns all sessions. It reads and writes in batches and
// allocates nothing per packet. Other goroutines reach it through a queue of
// commands and read its counters atomically, so it never waits for a lock that a
// slower thread holds.
//
// It also owns the BFD ports, so it is what counts and reports packets that
// belong to no session.
//
// Its sessions cannot outlive a crash. They can outlive a planned restart, for which
// their peers are asked to wait: see OpenWith.
package software

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	capacity    = 1 << 17
	minInterval = time.Millisecond
)

type backend struct {
	*paths.Table
	loop     *loop
	sockets  *sockets.Set
	events   chan hal.Event
	features hal.Features // beyond those that it always has

	done    chan struct{}
	running sync.WaitGroup

	mu       sync.RWMutex
	sessions map[wire.Discriminator]*session
}

// Open takes the BFD ports and starts the loop. It needs CAP_NET_RAW. Without
// CAP_NET_ADMIN all sessions go through the host's stack. It runs fast sessions at
// real-time priority if it may.
func Open(network *platform.Network, log *slog.Logger) (hal.HAL, error) {
	b, err := open(network, log, 0)
	if err != nil {
		return nil, err
	}
	return b, nil
}

func open(network *platform.Network, log *slog.Logger, features hal.Features) (*backend, error) {
	b := &backend{
		events:   make(chan hal.Event, paths.EventQueue),
		features: features,
		done:     make(chan struct{}),
		sessions: map[wire.Discriminator]*session{},
	}
	var err error
	b.loop, err = newLoop(network, b.events, log)
	if err != nil {
		return nil, err
	}
	b.sockets, err = sockets.Listen(network, b.loop.withReader, log)
	if err != nil {
		b.loop.release()
		return nil, err
	}
	b.Table = paths.NewTable(b.Capabilities(), network, b, b.events)
	go b.loop.run()
	b.running.Go(func() { b.followVRFs(network) })
	return b, nil
}

// followVRFs listens in each VRF, until Stop.
func (b *backend) followVRFs(network *platform.Network) {
	watcher := network.WatchWithoutRoutes()
	defer watcher.Close()
	isVRF := func(link platform.Link) bool { return link.Kind == "vrf" }
	b.sockets.ListenInVRFs(network.Links())
	for {
		select {
		case <-b.done:
			return
		case <-watcher.Ready():
		}
		changes := watcher.Take()
		if changes.Links && !changes.Itemized || slices.ContainsFunc(changes.ChangedLinks, isVRF) {
			b.sockets.ListenInVRFs(network.Links())
		}
	}
}

// Stop ends the goroutines that follow the host. The loop goes on.
func (b *backend) Stop() {
	close(b.done)
	b.running.Wait()
	b.Table.Stop()
}

func (b *backend) Capabilities() hal.Capabilities {
	return hal.Capabilities{
		Name: "software", Capacity: capacity, MinInterval: minInterval,
		Features: hal.FeatureAuth | hal.FeatureMicroBFD | hal.FeaturePadding | hal.FeatureVRF | hal.FeatureMultihop |
			hal.FeatureRemoteLAG |
			hal.FeatureDSCP | hal.FeatureHostStack | b.features,
	}
}

func (b *backend) Events() <-chan hal.Event { return b.events }

func (b *backend) Admit(paths.Route) error { return nil }

func (b *backend) find(id wire.Discriminator) *session {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.sessions[id]
}

func (b *backend) add(id wire.Discriminator, s *session) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sessions[id] = s
}

func (b *backend) forget(id wire.Discriminator) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.sessions, id)
}

func (b *backend) Program(s hal.Session) error {
	if err := b.Table.Program(s); err != nil {
		return err
	}
	b.wake(s.ID())
	return nil
}

// wake has a session carry on, if it is a survivor that has not done so yet.
func (b *backend) wake(id wire.Discriminator) {
	if s := b.find(id); s != nil && s.resuming.Load() {
		b.loop.do(command{session: s, wake: true})
	}
}

func (b *backend) Install(e *paths.Entry, program hal.Session, previous paths.Route) error {
	s := b.find(e.ID)
	if s == nil {
		s = &session{}
		b.add(e.ID, s)
	}
	s.installed = newProgram(program, e.Slot, e.Route())
	b.loop.do(command{session: s, program: s.installed})
	return b.sockets.Move(e.ID, previous, e.Route())
}

func (b *backend) Installed(e *paths.Entry) (hal.Session, error) {
	return b.find(e.ID).installed.Session, nil
}

func (b *backend) Uninstall(e *paths.Entry) error {
	b.loop.do(command{session: b.find(e.ID), remove: true})
	b.forget(e.ID)
	return b.sockets.Move(e.ID, e.Route(), paths.Route{})
}

func (b *backend) Send(p wire.Packet) error {
	return b.With(p.MyDiscriminator, func(*paths.Entry) error {
		b.loop.do(command{session: b.find(p.MyDiscriminator), send: p})
		return nil
	})
}

func (b *backend) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	clock := pace.NewConverter()
	now := pace.Now()
	counters := make(map[wire.Discriminator]hal.Counters, len(ids))
	b.mu.RLock()
	defer b.mu.RUnlock()
	for _, id := range ids {
		if s := b.sessions[id]; s != nil {
			counters[id] = s.counters.read(clock, now)
		}
	}
	return counters
}

func (b *backend) Usage() []hal.Usage {
	usage := hal.Usage{Capabilities: b.Capabilities(), Sessions: b.Len(), Drops: map[wire.Discard]uint64{}}
	for _, reason := range wire.Discards() {
		usage.Drops[reason] = b.loop.drops[reason].Load()
	}
	usage.Drops[wire.SocketDrop] += b.sockets.Drops()
	for i := range b.loop.lateness {
		usage.Lateness = append(usage.Lateness, b.loop.lateness[i].Load())
	}
	usage.LatenessSum = time.Duration(b.loop.latenessSum.Load())
	usage.Samples = b.loop.samples.read(b.loop.network, pace.Now())
	b.loop.meter.Report(&usage, pace.Now())
	return []hal.Usage{usage}
}

func (b *backend) Close() error {
	b.Stop()
	b.loop.call(func() { b.loop.stopping = true })
	b.release()
	return nil
}

// release waits until a loop that is stopping has ended, and frees all that the backend holds.
func (b *backend) release() {
	<-b.loop.stopped
	b.LeaveGroups()
	b.sockets.Stop()
	b.loop.release()
}
