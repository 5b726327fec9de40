// Package auto is the HAL of a Linux host. It runs each session in the kernel if
// it can and in software if not, and says why.
//
// The software backend is always there, since it owns the BFD ports and counts
// what belongs to no session. Two goroutines merge the backends' events.
package auto

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/software"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

type host struct {
	network  *platform.Network
	software hal.HAL
	kernel   hal.HAL // nil if not in use
	strict   bool    // refuse what the kernel cannot do
	note     string  // why kernel is nil
	events   chan hal.Event

	done    chan struct{}
	running sync.WaitGroup

	mu sync.Mutex
	// fallbacks are the sessions that kernel refused, with its reason.
	fallbacks map[wire.Discriminator]string
}

// Open opens the backends that mode allows: "auto", "ebpf" or "software". The
// result is also a hal.Adopter.
func Open(mode string, network *platform.Network, log *slog.Logger, options ebpf.Options) (hal.HAL, error) {
	if mode != "auto" && mode != "ebpf" && mode != "software" {
		return nil, fmt.Errorf("there is no HAL %q on a Linux host: use auto, ebpf or software", mode)
	}
	h := &host{network: network, strict: mode == "ebpf", events: make(chan hal.Event, 64), done: make(chan struct{}), fallbacks: map[wire.Discriminator]string{}}
	var err error
	if h.software, err = software.Open(network, log); err != nil {
		return nil, err
	}
	if mode != "software" {
		h.kernel, err = ebpf.Open(network, log, options)
	}
	switch {
	case err != nil && h.strict:
		return nil, errors.Join(fmt.Errorf("%w; --hal software needs no eBPF", err), h.software.Close())
	case err != nil:
		h.note = "ebpf is not available: " + err.Error()
		log.Info("timers run in software", "hal", "software", "reason", h.note)
	case h.kernel == nil:
		log.Info("timers run in software", "hal", "software", "reason", "as asked")
	default:
		log.Info("timers run in the kernel", "hal", "ebpf", "reason", "the eBPF programs loaded")
		h.running.Go(func() { h.forward(h.kernel) })
	}
	if h.kernel == nil {
		// An earlier agent's programs would take our packets and speak for us.
		if err := ebpf.Cleanup(network, log); err != nil {
			return nil, errors.Join(fmt.Errorf("remove an earlier agent's eBPF programs: %w", err), h.software.Close())
		}
	}
	h.running.Go(func() { h.forward(h.software) })
	return h, nil
}

func (h *host) forward(from hal.HAL) {
	for {
		select {
		case <-h.done:
			return
		case event := <-from.Events():
			home, note := h.home(event.ID)
			if event.Kind != hal.Unmatched && home != from {
				continue // the session has moved
			}
			if event.Kind == hal.Unmatched && !h.neighborly(*event.Path) {
				continue
			}
			if l := event.Location; l != nil {
				l.Note = note
				if l.Fault == hal.Refused && home == h.kernel && !h.strict {
					l.Fault = hal.NoRoute // for a moment: the next Program moves it
				}
			}
			select {
			case h.events <- event:
			case <-h.done:
				return
			}
		}
	}
}

// neighborly reports whether a packet was for this host, and came from the subnet
// of its interface or over an unnumbered link (RFC 9468 §2).
func (h *host) neighborly(path hal.Path) bool {
	link, _ := h.network.LinkByName(path.Interface)
	ours, numbered := false, false
	for a := range h.network.Owners(path.Local) {
		ours, numbered = true, numbered || a.Link == link.Index
	}
	for a := range h.network.Facing(path.Peer) {
		if a.Link == link.Index {
			return ours
		}
	}
	return ours && !numbered && link.PointToPoint
}

// home returns the backend of a session, and why if that is second best.
func (h *host) home(id wire.Discriminator) (hal.HAL, string) {
	if h.kernel == nil {
		return h.software, h.note
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if reason, ok := h.fallbacks[id]; ok {
		return h.software, reason
	}
	return h.kernel, ""
}

func (h *host) Capabilities() hal.Capabilities {
	c := h.software.Capabilities()
	switch {
	case h.strict:
		return h.kernel.Capabilities()
	case h.kernel != nil:
		c.Name, c.Capacity = "auto", c.Capacity+h.kernel.Capabilities().Capacity
	}
	return c
}

func (h *host) Program(s hal.Session) error {
	if h.kernel == nil {
		return h.software.Program(s)
	}
	// The lock is held throughout, so that no event is judged by a stale home.
	h.mu.Lock()
	defer h.mu.Unlock()
	_, inSoftware := h.fallbacks[s.ID()]
	// Only a session that has heard nobody can move up with nothing to lose.
	if inSoftware && s.DetectionTime != 0 {
		return h.software.Program(s)
	}
	err := h.kernel.Program(s)
	if refused := errors.Is(err, hal.ErrUnsupported) || errors.Is(err, hal.ErrFull); refused && !h.strict {
		h.fallbacks[s.ID()] = err.Error()
		return h.software.Program(s)
	}
	delete(h.fallbacks, s.ID())
	if inSoftware {
		err = errors.Join(err, h.software.Remove(s.ID()))
	}
	return err
}

func (h *host) Send(p wire.Packet) error {
	home, _ := h.home(p.MyDiscriminator)
	return home.Send(p)
}

func (h *host) Remove(id wire.Discriminator) error {
	home, _ := h.home(id)
	h.mu.Lock()
	delete(h.fallbacks, id)
	h.mu.Unlock()
	return home.Remove(id)
}

func (h *host) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	byHome := map[hal.HAL][]wire.Discriminator{}
	for _, id := range ids {
		home, _ := h.home(id)
		byHome[home] = append(byHome[home], id)
	}
	var all map[wire.Discriminator]hal.Counters
	for home, ids := range byHome {
		if counters := home.Counters(ids); all == nil {
			all = counters
		} else {
			maps.Copy(all, counters)
		}
	}
	return all
}

func (h *host) Usage() []hal.Usage {
	if h.kernel == nil {
		return h.software.Usage()
	}
	kernel, rest := h.kernel.Usage(), h.software.Usage()
	if !h.strict {
		return append(kernel, rest...)
	}
	for reason, count := range rest[0].Drops {
		kernel[0].Drops[reason] += count
	}
	return kernel
}

func (h *host) Events() <-chan hal.Event { return h.events }

func (h *host) Survivors() []hal.Session {
	if adopter, ok := h.kernel.(hal.Adopter); ok {
		return adopter.Survivors()
	}
	return nil
}

func (h *host) Detach() error {
	err := h.stop()
	if adopter, ok := h.kernel.(hal.Adopter); ok {
		err = errors.Join(err, adopter.Detach())
	}
	return err
}

func (h *host) Close() error {
	err := h.stop()
	if h.kernel != nil {
		err = errors.Join(err, h.kernel.Close())
	}
	return err
}

func (h *host) stop() error {
	close(h.done)
	h.running.Wait()
	return h.software.Close()
}
