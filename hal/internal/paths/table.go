// Package paths is the half that the software and ebpf backends share: the
// table of sessions, each with its path resolved against the kernel's links,
// addresses, routes and neighbours, and kept so as those change.
//
// A Table calls its Engine under one lock, from the goroutine that programs
// sessions and from two of its own.
package paths

import (
	"fmt"
	"net/netip"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/heldkeys"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// EventQueue is the length of a backend's event channel.
const EventQueue = 4096

// An Engine sends and receives for the sessions of a Table.
type Engine interface {
	// Admit returns a refusal if the engine cannot run a session on route.
	Admit(route Route) error
	// Install creates or replaces the session in e.Slot. The session sends only
	// while its route has no fault. Previous is the route last installed.
	Install(e *Entry, s hal.Session, previous Route) error
	// Installed returns the session as it was last installed, or as much of it as Install
	// reads. The table keeps no copy. It fails only once the engine is closed.
	Installed(e *Entry) (hal.Session, error)
	// Uninstall frees e.Slot.
	Uninstall(e *Entry) error
}

// A Table holds a backend's sessions.
type Table struct {
	capabilities hal.Capabilities
	host         host
	impatient    *impatientHost // the same host
	engine       Engine
	events       chan<- hal.Event

	reports       *queue.Queue[*Entry] // sessions whose Location is unreported
	routesDoubted chan struct{}        // asks for a pass over the sessions that depend on routes
	done          chan struct{}
	running       sync.WaitGroup

	mu         sync.Mutex
	entries    map[wire.Discriminator]*Entry
	notes      map[wire.Discriminator]string // see NoteDependence
	byKey      *index[Key]
	byNeighbor *index[platform.NeighborKey]
	anchors    map[string]*anchor
	followed   map[netip.Addr]bool // the addresses whose routes we hear of
	members    map[int]int         // sessions on each LAG member
	slots      []*Entry
	firstFree  int  // no slot below it is free
	keyFreed   bool // a Duplicate may have its path to itself now
}

// NewTable returns an empty table that reports path changes to events.
func NewTable(c hal.Capabilities, network *platform.Network, engine Engine, events chan<- hal.Event) *Table {
	return newTable(c, network, watchersOf(network), engine, events)
}

// NewASICTable is NewTable for a backend whose packets never touch the host's stack, and so
// are under no IPsec policy.
func NewASICTable(c hal.Capabilities, network *platform.Network, engine Engine, events chan<- hal.Event) *Table {
	return newTable(c, asicHost{network}, watchersOf(network), engine, events)
}

func watchersOf(network *platform.Network) func() watcher {
	return func() watcher { return network.WatchWithoutRoutes() }
}

func newTable(c hal.Capabilities, h host, watch func() watcher, engine Engine, events chan<- hal.Event) *Table {
	t := &Table{
		capabilities: c, host: h, engine: engine, events: events,
		reports: queue.New[*Entry](c.Capacity), done: make(chan struct{}),
		entries: map[wire.Discriminator]*Entry{}, members: map[int]int{}, notes: map[wire.Discriminator]string{},
		impatient: newImpatientHost(h), routesDoubted: make(chan struct{}, 1), anchors: map[string]*anchor{},
	}
	t.byKey = newIndex(&t.slots, func(e *Entry) Key { return e.Route().Key })
	t.byNeighbor = newIndex(&t.slots, func(e *Entry) platform.NeighborKey { return e.Route().neighbor() })
	changes := watch()
	policies := watch()
	t.running.Go(func() { t.follow(changes) })
	t.running.Go(func() { t.followIPsec(policies) })
	return t
}

// Stop ends the table's goroutines. Sessions stay installed.
func (t *Table) Stop() {
	close(t.done)
	t.running.Wait()
}

// LeaveGroups undoes the multicast filters of micro-BFD sessions.
func (t *Table) LeaveGroups() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for link := range t.members {
		t.setMulticast(link, false)
	}
}

// Program implements hal.HAL.
func (t *Table) Program(s hal.Session) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	err := t.programLocked(s)
	if e := t.entries[s.ID()]; err != nil && e != nil {
		_ = t.removeLocked(e) // the first error says more
	}
	return err
}

// Offer is Program, but after an error the session stays until it is removed.
func (t *Table) Offer(s hal.Session) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.programLocked(s)
}

// Programmed returns a session as it was last programmed.
func (t *Table) Programmed(id wire.Discriminator) (hal.Session, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[id]
	if e == nil {
		return hal.Session{}, false
	}
	s, err := t.engine.Installed(e)
	return s, err == nil
}

// programLocked leaves a session as it was if it is refused.
func (t *Table) programLocked(s hal.Session) error {
	e := t.entries[s.ID()]
	if e != nil && heldkeys.Withheld(s.Auth) {
		held, err := t.engine.Installed(e)
		if err != nil {
			return err
		}
		s.Auth = heldkeys.Resolve(s.Auth, held.Auth)
	}
	if err := t.capabilities.Check(s); err != nil {
		return err
	}
	if e == nil {
		return t.createLocked(s)
	}
	old := *e
	addressing := AddressingOf(s)
	route := e.Route()
	e.set(addressing, route)
	e.state = s.Packet.State
	if old.state == wire.Up && e.state != wire.Up {
		e.solicitAt = after(solicitInterval)
	}
	if e.state != old.state {
		e.changeState(old.state)
	}
	switch {
	case addressing != old.Addressing():
		route = t.resolveLocked(e, carryOver(route, old.Addressing(), addressing))
	case old.holds() && !e.holds():
		route = t.resolveAgainLocked(e, carryOver(route, addressing, addressing))
	}
	if err := t.admitLocked(route); err != nil {
		*e = old
		return err
	}
	return t.installLocked(e, s, route)
}

// admitLocked returns the refusal of a route, be it the engine's or one that the route
// met earlier, when there was no caller to tell.
func (t *Table) admitLocked(route Route) error {
	if err := t.engine.Admit(route); err != nil {
		return err
	}
	if route.Fault == hal.Refused {
		return fmt.Errorf("the path is %w for now: %s", hal.ErrUnsupported, route.Detail)
	}
	return nil
}

func (t *Table) createLocked(s hal.Session) error {
	if len(t.entries) >= t.capabilities.Capacity {
		return fmt.Errorf("the %s HAL has %w: it holds %d sessions", t.capabilities.Name, hal.ErrFull, len(t.entries))
	}
	for t.firstFree < len(t.slots) && t.slots[t.firstFree] != nil {
		t.firstFree++
	}
	e := newEntry(s, t.firstFree)
	route := t.resolveLocked(e, Route{takenOver: true}) // which counts only for one that is Up already
	if err := t.admitLocked(route); err != nil {
		return err
	}
	t.insertLocked(e)
	return t.installLocked(e, s, route)
}

// Restore enters a session that is already running in slot. The hint is what
// the engine knows of its route. Sessions that are Up have to come first, so that
// no other is resolved to a path that one of them holds.
func (t *Table) Restore(s hal.Session, slot int, hint Route) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := newEntry(s, slot)
	e.changeState(wire.Down)
	t.insertLocked(e)
	hint.takenOver = true
	route := t.resolveOnLocked(t.host, e, hint)
	if route.Fault == hal.NoNeighbor && route.Stack == "" && route.Link == hint.Link && hint.PeerMAC != [6]byte{} {
		route.PeerMAC = hint.PeerMAC
		route.Fault = hal.NoFault
		route.Detail = ""
	}
	return t.installLocked(e, s, t.markRefusedLocked(route))
}

func (t *Table) insertLocked(e *Entry) {
	for len(t.slots) <= e.Slot {
		t.slots = append(t.slots, nil)
	}
	t.slots[e.Slot] = e
	t.entries[e.ID] = e
}

// Remove implements hal.HAL.
func (t *Table) Remove(id wire.Discriminator) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[id]; e != nil {
		return t.removeLocked(e)
	}
	return nil
}

func (t *Table) removeLocked(e *Entry) error {
	err := t.engine.Uninstall(e)
	if e.Route().usesRoutes {
		signal(t.routesDoubted) // which ends its subscription
	}
	t.unanchorLocked(e)
	t.reindexLocked(e, Route{})
	delete(t.entries, e.ID)
	delete(t.notes, e.ID)
	t.slots[e.Slot] = nil
	t.firstFree = min(t.firstFree, e.Slot)
	return err
}

// With calls f under the table's lock, with the session that id names.
func (t *Table) With(id wire.Discriminator, f func(*Entry) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[id]
	if e == nil {
		return fmt.Errorf("the %s HAL has no session %d", t.capabilities.Name, id)
	}
	return f(e)
}

// Each calls f under the table's lock with one session after another, until it fails.
func (t *Table) Each(f func(*Entry) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		if err := f(e); err != nil {
			return err
		}
	}
	return nil
}

// Len returns the number of sessions.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.entries)
}

// resolveLocked finds the route of a new or changed session. It waits for a busy kernel
// only if the session cannot be left to the stack.
func (t *Table) resolveLocked(e *Entry, last Route) Route {
	if route := t.resolveOnLocked(t.impatient, e, last); !route.undecided {
		return route
	}
	return t.resolveOnLocked(t.host, e, last)
}

// resolveAgainLocked never waits for a busy kernel, as the session has a route to go on with.
func (t *Table) resolveAgainLocked(e *Entry, last Route) Route {
	if route := t.resolveOnLocked(t.impatient, e, last); !route.undecided {
		return route
	}
	return e.Route()
}

func (t *Table) resolveOnLocked(h host, e *Entry, last Route) Route {
	route := resolve(h, e.Addressing(), e.held(last))
	route.Backend = t.capabilities.Name
	route.Durable = t.capabilities.Features&hal.FeatureDurable != 0
	route.Handover = t.capabilities.Features&hal.FeatureHandover != 0
	if other := t.byKey.first(route.Key); other != nil && other != e {
		route.Key = Key{}
		route.Fault = hal.Duplicate
		route.Detail = fmt.Sprintf("session %d already runs on this path", other.ID)
	}
	return route
}

// markRefusedLocked turns the engine's refusal of a route into that route's fault.
func (t *Table) markRefusedLocked(route Route) Route {
	if err := t.engine.Admit(route); err != nil {
		route.Fault = hal.Refused
		route.Detail = err.Error()
	}
	return route
}

func (t *Table) installLocked(e *Entry, s hal.Session, route Route) error {
	previous := e.Route()
	if route != previous {
		t.reindexLocked(e, route)
	}
	t.anchorLocked(e)
	e.shareForm()
	t.followRoutesLocked(e)
	if route.Location != previous.Location {
		e.unreported = true
		t.queueReportLocked(e)
	}
	return t.engine.Install(e, s, previous)
}

// reindexLocked moves e to a new route in every index.
func (t *Table) reindexLocked(e *Entry, route Route) {
	old := e.Route()
	e.set(e.Addressing(), route)
	if old.Key != route.Key {
		if old.Key.Valid() {
			t.byKey.remove(old.Key, e)
			t.keyFreed = true
			t.countMemberLocked(old, -1)
		}
		if route.Key.Valid() {
			t.byKey.add(e)
			t.countMemberLocked(route, 1)
		}
	}
	from := old.neighbor()
	to := route.neighbor()
	if from != to {
		t.byNeighbor.remove(from, e)
		if to.Addr.IsValid() {
			t.byNeighbor.add(e)
		}
		e.solicitAt = 0
	}
}

// countMemberLocked keeps the micro-BFD MAC in the filter of each member in use.
func (t *Table) countMemberLocked(r Route, delta int) {
	if r.Key.Port != hal.PortMicro {
		return
	}
	link := r.Key.Scope
	t.members[link] += delta
	t.setMulticast(link, t.members[link] > 0)
	if t.members[link] == 0 {
		delete(t.members, link)
	}
}

func (t *Table) setMulticast(index int, accept bool) {
	if link, ok := t.host.Link(index); ok {
		_ = platform.SetMulticast(link.Name, microMAC, accept) // the link may be gone by now
	}
}
