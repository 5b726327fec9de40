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
package software

import (
	"log/slog"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const capacity = 1 << 17

type backend struct {
	*paths.Table
	loop     *loop
	receiver *receiver
	events   chan hal.Event

	mu       sync.RWMutex
	sessions map[wire.Discriminator]*session
}

// Open takes the BFD ports and starts the loop. It needs CAP_NET_RAW. Without
// CAP_NET_ADMIN all sessions go through the host's stack. It runs fast sessions at
// real-time priority if it may.
func Open(network *platform.Network, log *slog.Logger) (hal.HAL, error) {
	b := &backend{events: make(chan hal.Event, paths.EventQueue), sessions: map[wire.Discriminator]*session{}}
	var err error
	b.loop, err = newLoop(network, b.events, log)
	if err != nil {
		return nil, err
	}
	b.receiver, err = newReceiver(b.loop)
	if err != nil {
		b.loop.release()
		return nil, err
	}
	b.Table = paths.NewTable(b.Capabilities(), network, b, b.events)
	go b.loop.run()
	return b, nil
}

func (b *backend) Capabilities() hal.Capabilities {
	return hal.Capabilities{
		Name: "software", Capacity: capacity, MinInterval: time.Millisecond,
		Features: hal.FeatureAuth | hal.FeatureMicroBFD | hal.FeaturePadding | hal.FeatureVRF | hal.FeatureMultihop |
			hal.FeatureDSCP | hal.FeatureHostStack,
	}
}

func (b *backend) Events() <-chan hal.Event { return b.events }

func (b *backend) Admit(paths.Route) error { return nil }

func (b *backend) Install(e *paths.Entry, previous paths.Route) error {
	b.mu.Lock()
	s := b.sessions[e.Session.ID()]
	if s == nil {
		s = &session{slot: e.Slot}
		b.sessions[e.Session.ID()] = s
	}
	b.mu.Unlock()
	b.loop.do(command{session: s, program: newProgram(e)})
	return b.receiver.move(e.Session.ID(), previous, e.Route)
}

func (b *backend) Uninstall(e *paths.Entry) error {
	b.mu.Lock()
	s := b.sessions[e.Session.ID()]
	delete(b.sessions, e.Session.ID())
	b.mu.Unlock()
	b.loop.do(command{session: s, remove: true})
	return b.receiver.move(e.Session.ID(), e.Route, paths.Route{})
}

func (b *backend) Send(p wire.Packet) error {
	return b.With(p.MyDiscriminator, func(*paths.Entry) error {
		b.loop.do(command{session: b.sessions[p.MyDiscriminator], send: p})
		return nil
	})
}

func (b *backend) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	clock := pace.NewConverter()
	counters := make(map[wire.Discriminator]hal.Counters, len(ids))
	b.mu.RLock()
	defer b.mu.RUnlock()
	for _, id := range ids {
		if s := b.sessions[id]; s != nil {
			counters[id] = s.counters.read(clock)
		}
	}
	return counters
}

func (b *backend) Usage() []hal.Usage {
	usage := hal.Usage{Capabilities: b.Capabilities(), Sessions: b.Len(), Drops: map[wire.Discard]uint64{}}
	for _, reason := range wire.Discards() {
		usage.Drops[reason] = b.loop.drops[reason].Load()
	}
	usage.Drops[wire.SocketDrop] += b.receiver.kernelDrops()
	for i := range b.loop.lateness {
		usage.Lateness = append(usage.Lateness, b.loop.lateness[i].Load())
	}
	usage.LatenessSum = time.Duration(b.loop.latenessSum.Load())
	usage.Samples = b.loop.samples.read(b.loop.network, pace.Now())
	return []hal.Usage{usage}
}

func (b *backend) Close() error {
	b.Stop()
	b.LeaveGroups()
	b.receiver.stop()
	b.loop.do(command{stop: true})
	<-b.loop.stopped
	b.loop.release()
	return nil
}
