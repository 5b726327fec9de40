package simtest

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// An Agent is one agent's hold on a World. It is a hal.HAL, a hal.Adopter and a router.
// Once it is detached nothing that it is asked has any effect, as after a crash.
type Agent struct {
	world        *World
	events       chan hal.Event
	hostChanged  func()
	routeChanged []func(platform.RouteKey)
	// callsLeft, unless zero, counts the calls until the agent is detached.
	callsLeft int
}

// Attach returns the hold of an agent that starts.
func (w *World) Attach() *Agent {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.agent = &Agent{world: w, events: make(chan hal.Event, 1<<12)}
	return w.agent
}

// FollowHost has changed called after each change of links or addresses.
func (a *Agent) FollowHost(changed func()) (stop func()) {
	a.world.mu.Lock()
	defer a.world.mu.Unlock()
	a.hostChanged = changed
	return func() {}
}

// CrashAt detaches the agent just before its nth change to the HAL or the kernel from now.
func (a *Agent) CrashAt(n int) {
	a.world.mu.Lock()
	defer a.world.mu.Unlock()
	a.callsLeft = n
}

// change runs f under the lock, unless the agent is detached.
func (a *Agent) change(f func(*World) error) error {
	w := a.world
	w.mu.Lock()
	defer w.mu.Unlock()
	if a.callsLeft == 1 {
		a.detachLocked()
	}
	a.callsLeft = max(0, a.callsLeft-1)
	if w.agent != a {
		return nil
	}
	return f(w)
}

// Attached reports whether the agent is still alive.
func (a *Agent) Attached() bool {
	a.world.mu.Lock()
	defer a.world.mu.Unlock()
	return a.world.agent == a
}

// Detach implements hal.Adopter.
func (a *Agent) Detach() error {
	a.world.mu.Lock()
	defer a.world.mu.Unlock()
	a.detachLocked()
	return nil
}

func (a *Agent) detachLocked() {
	w := a.world
	if w.agent != a {
		return
	}
	w.agent = nil
	w.agentLeft = time.Now()
	if !w.Durable {
		clear(w.sessions)
	}
}

// Survivors implements hal.Adopter.
func (a *Agent) Survivors() (all []hal.Session) {
	w := a.world
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.sortedLocked(netip.Addr{}) {
		all = append(all, s.Session)
		// The location comes first, so that the agent acts before it knows of the failure.
		w.raiseLocked(s, hal.Event{Kind: hal.PathChanged, Location: new(s.location)})
		if s.latched() {
			w.raiseLocked(s, s.failure)
		}
	}
	return all
}

// Program implements hal.HAL.
func (a *Agent) Program(next hal.Session) error {
	return a.change(func(w *World) error {
		if w.refusesLocked(next.Path.Peer) {
			return fmt.Errorf("the simulated backend has %w", hal.ErrFull)
		}
		s := w.sessions[next.ID()]
		if s == nil {
			s = &session{failure: hal.Event{Epoch: next.Epoch}}
			w.sessions[next.ID()] = s
		}
		if s.DetectionTime == 0 || next.DetectionTime < s.DetectionTime {
			s.heardAt = time.Now()
		}
		s.Session = next
		s.last = next.Expect
		w.relocateLocked(next.Path.Peer)
		return nil
	})
}

// Send implements hal.HAL.
func (a *Agent) Send(p wire.Packet) error {
	return a.change(func(w *World) error {
		s := w.sessions[p.MyDiscriminator]
		if s == nil {
			return fmt.Errorf("there is no session %d", p.MyDiscriminator)
		}
		if !s.latched() || p.State <= wire.Down {
			w.transmitLocked(s, p)
		}
		return nil
	})
}

// Remove implements hal.HAL.
func (a *Agent) Remove(id wire.Discriminator) error {
	return a.change(func(w *World) error {
		if s := w.sessions[id]; s != nil {
			delete(w.sessions, id)
			w.relocateLocked(s.Path.Peer)
		}
		return nil
	})
}

// Close implements hal.HAL.
func (a *Agent) Close() error {
	return a.change(func(w *World) error {
		clear(w.sessions)
		return nil
	})
}

// Capabilities implements hal.HAL.
func (*Agent) Capabilities() hal.Capabilities {
	return hal.Capabilities{Name: "sim", Features: ^hal.Features(0)}
}

// Counters implements hal.HAL. The simulation counts nothing.
func (*Agent) Counters([]wire.Discriminator) map[wire.Discriminator]hal.Counters { return nil }

// Usage implements hal.HAL.
func (a *Agent) Usage() []hal.Usage {
	return []hal.Usage{{Capabilities: a.Capabilities(), Sessions: len(a.world.Sessions())}}
}

// Events implements hal.HAL.
func (a *Agent) Events() <-chan hal.Event { return a.events }
