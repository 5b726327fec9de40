package haltest

import (
	"fmt"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/heldkeys"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A Fake is a HAL with no network and no timers. It records what it is told, and
// the test raises its events. It is also a hal.Adopter.
type Fake struct {
	capacity int
	events   chan hal.Event

	mu       sync.Mutex
	sessions map[wire.Discriminator]hal.Session
	sent     []wire.Packet
}

// NewFake returns a Fake that holds up to capacity sessions.
func NewFake(capacity int) *Fake {
	return &Fake{
		capacity: capacity,
		events:   make(chan hal.Event, 1<<16),
		sessions: map[wire.Discriminator]hal.Session{},
	}
}

// Raise delivers an event, with the time of now unless it has one.
func (f *Fake) Raise(event hal.Event) {
	if event.Time.IsZero() {
		event.Time = time.Now()
	}
	f.events <- event
}

// Session returns a session as last programmed.
func (f *Fake) Session(id wire.Discriminator) (hal.Session, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s, ok := f.sessions[id]
	return s, ok
}

// TakeSent returns the packets given to Send since the last call.
func (f *Fake) TakeSent() []wire.Packet {
	f.mu.Lock()
	defer f.mu.Unlock()
	sent := f.sent
	f.sent = nil
	return sent
}

// Capabilities implements hal.HAL.
func (f *Fake) Capabilities() hal.Capabilities {
	return hal.Capabilities{Name: "fake", Capacity: f.capacity, Features: ^hal.Features(0)}
}

// Program implements hal.HAL. Every path is found as it was given.
func (f *Fake) Program(s hal.Session) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	s.Auth = heldkeys.Resolve(s.Auth, f.sessions[s.ID()].Auth)
	if err := f.Capabilities().Check(s); err != nil {
		return err
	}
	if _, known := f.sessions[s.ID()]; !known {
		if len(f.sessions) >= f.capacity {
			return fmt.Errorf("the fake HAL has %w", hal.ErrFull)
		}
		f.locate(s)
	}
	f.sessions[s.ID()] = s
	return nil
}

func (f *Fake) locate(s hal.Session) {
	location := &hal.Location{Backend: "fake", Interface: s.Path.Interface, Local: s.Path.Local, VRF: s.Path.VRF}
	f.Raise(hal.Event{Kind: hal.PathChanged, ID: s.ID(), Location: location})
}

// Send implements hal.HAL.
func (f *Fake) Send(p wire.Packet) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sent = append(f.sent, p)
	return nil
}

// Remove implements hal.HAL.
func (f *Fake) Remove(id wire.Discriminator) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.sessions, id)
	return nil
}

// Counters implements hal.HAL. Nothing is ever sent or received.
func (f *Fake) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	counters := map[wire.Discriminator]hal.Counters{}
	for _, id := range ids {
		if _, ok := f.Session(id); ok {
			counters[id] = hal.Counters{}
		}
	}
	return counters
}

// Usage implements hal.HAL.
func (f *Fake) Usage() []hal.Usage {
	f.mu.Lock()
	defer f.mu.Unlock()
	return []hal.Usage{{Capabilities: f.Capabilities(), Sessions: len(f.sessions)}}
}

// Events implements hal.HAL.
func (f *Fake) Events() <-chan hal.Event { return f.events }

// Close implements hal.HAL.
func (f *Fake) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.sessions)
	return nil
}

// Detach implements hal.Adopter. The Fake can then serve another agent.
func (f *Fake) Detach() error { return nil }

// Survivors implements hal.Adopter.
func (f *Fake) Survivors() (all []hal.Session) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.sessions {
		s.Auth = heldkeys.Withhold(s.Auth)
		all = append(all, s)
		f.locate(s)
	}
	return all
}
