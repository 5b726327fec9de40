package remote

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	countersPerCall = 4096
	callTimeout     = time.Second
	// limboTime is how long a survivor waits to be programmed.
	limboTime = 10 * time.Second
	// refusalMemory is how long a card's refusal is repeated without asking it.
	refusalMemory = time.Second
)

// A card is the controller's side of one card: what it ought to hold, and the
// link by which it is told.
type card struct {
	chassis *Chassis
	name    string
	ctx     context.Context // ends when the card is let go
	cancel  context.CancelFunc
	tried   chan struct{} // closed after the first attempt to attach
	notices chan struct{} // signals that pending has events

	mu           sync.Mutex
	target       *target
	capabilities hal.Capabilities
	problem      string // why there is no link
	link         *link  // nil unless attached and reconciled
	retired      bool
	wanted       map[wire.Discriminator]*wanted
	// limbo has the sessions that the card holds and nobody has asked for yet.
	// Their events are withheld, or they could reach a rival for the discriminator.
	limbo    map[wire.Discriminator]hal.Session
	withheld map[wire.Discriminator][]hal.Event
	pending  []hal.Event
	// handed has the survivors that the agent took at its start and has yet to program.
	handed map[wire.Discriminator]hal.Path
}

type wanted struct {
	session   hal.Session
	location  hal.Location
	refusedAt time.Time
	placed    bool // it has been sent to the card
}

func (c *Chassis) newCard(name string, t *target) *card {
	card := &card{
		chassis: c, name: name, target: t, tried: make(chan struct{}), notices: make(chan struct{}, 1),
		capabilities: hal.Capabilities{Features: ^hal.Features(0)}, problem: "not connected yet",
		wanted: map[wire.Discriminator]*wanted{}, limbo: map[wire.Discriminator]hal.Session{}, withheld: map[wire.Discriminator][]hal.Event{},
	}
	card.ctx, card.cancel = context.WithCancel(context.Background())
	c.running.Go(card.maintain)
	c.running.Go(card.deliver)
	return card
}

// onCard returns s with the card's own name for its interface.
func (c *card) onCard(s hal.Session) hal.Session {
	s.Path.Interface = strings.TrimPrefix(s.Path.Interface, c.name+"/")
	return s
}

func samePlace(a, b hal.Path) bool { return a.Peer == b.Peer && a.Interface == b.Interface }

func (c *card) program(s hal.Session) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	id, w := s.ID(), c.wanted[s.ID()]
	if c.retired {
		c.forget(id)
		return c.gone()
	}
	if w != nil && time.Since(w.refusedAt) < refusalMemory {
		return refusal(w.location.Detail)
	}
	if err := c.capabilities.Check(c.onCard(s)); err != nil {
		c.forget(id)
		return err
	}
	fresh := w == nil
	if fresh {
		w = &wanted{location: hal.Location{Interface: s.Path.Interface}}
		c.wanted[id], w.placed = w, samePlace(c.handed[id], s.Path)
		delete(c.handed, id)
	}
	w.session = s
	// A session that was wanted before the survivor turned up is its rival.
	if survivor, ok := c.limbo[id]; ok && (!samePlace(survivor.Path, s.Path) || !fresh) {
		return nil
	}
	for _, event := range c.withheld[id] {
		c.pass(w, event)
	}
	delete(c.limbo, id)
	delete(c.withheld, id)
	if c.link != nil {
		w.placed = true
		c.link.put(&cardapi.Command{Command: &cardapi.Command_Program{Program: toSession(c.onCard(s))}})
	} else if w.location.Fault != hal.Stale {
		c.markStale(id, w)
	}
	return nil
}

// A refusal is a card's, in its words.
type refusal string

func (r refusal) Error() string { return string(r) }
func (refusal) Unwrap() error   { return hal.ErrUnsupported }

func (c *card) send(p wire.Packet) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, inLimbo := c.limbo[p.MyDiscriminator]; c.link != nil && !inLimbo {
		c.link.put(&cardapi.Command{Command: &cardapi.Command_Send{Send: toPacket(p)}})
	}
}

func (c *card) remove(id wire.Discriminator) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forget(id)
}

func (c *card) forget(id wire.Discriminator) {
	delete(c.wanted, id)
	if _, inLimbo := c.limbo[id]; c.link != nil && !inLimbo {
		c.link.put(&cardapi.Command{Command: &cardapi.Command_Remove{Remove: uint32(id)}})
	}
}

// raise queues an event. The caller holds the lock.
func (c *card) raise(event hal.Event) {
	c.pending = append(c.pending, event)
	select {
	case c.notices <- struct{}{}:
	default:
	}
}

// deliver passes the card's events up, once the chassis has started.
func (c *card) deliver() {
	for wake := (<-chan struct{})(c.chassis.started); ; wake = c.notices {
		select {
		case <-c.ctx.Done():
			return
		case <-wake:
		}
		c.mu.Lock()
		events := c.pending
		c.pending = nil
		c.mu.Unlock()
		for _, event := range events {
			select {
			case c.chassis.events <- event:
			case <-c.chassis.done:
				return
			}
		}
	}
}

// survivors takes the Found events that are waiting.
func (c *card) survivors() (all []hal.Session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.handed = map[wire.Discriminator]hal.Path{}
	c.pending = slices.DeleteFunc(c.pending, func(event hal.Event) bool {
		if event.Kind == hal.Found {
			all, c.handed[event.ID] = append(all, *event.Survivor), event.Survivor.Path
		}
		return event.Kind == hal.Found
	})
	return all
}

func (c *card) markStale(id wire.Discriminator, w *wanted) {
	w.location.Fault, w.location.Detail = hal.Stale, "card "+c.name+" is out of reach"
	w.location.Backend, w.location.Durable = "card/"+c.name, true
	c.raise(hal.Event{Kind: hal.PathChanged, ID: id, Time: time.Now(), Location: new(w.location)})
}

// note takes in one event of the card. The caller holds the lock.
func (c *card) note(in *cardapi.Event) {
	event, valid := fromEvent(in)
	if !valid {
		return
	}
	if len(c.pending) >= 4*maxBacklog {
		c.link.fail(errBacklog)
		return
	}
	if event.Path != nil {
		event.Path.Interface = c.name + "/" + event.Path.Interface
		c.raise(event)
		return
	}
	if l := event.Location; l != nil {
		if l.Interface != "" {
			l.Interface = c.name + "/" + l.Interface
		}
		l.Backend, l.Durable = strings.TrimSuffix(c.name+"/"+l.Backend, "/"), true
	}
	if _, inLimbo := c.limbo[event.ID]; inLimbo {
		c.withheld[event.ID] = append(c.withheld[event.ID], event) // a card raises few until it is programmed
		return
	}
	if w := c.wanted[event.ID]; w != nil {
		c.pass(w, event)
	}
}

func (c *card) pass(w *wanted, event hal.Event) {
	if l := event.Location; l != nil {
		if w.location = *l; l.Fault == hal.Refused {
			w.refusedAt = time.Now()
		}
	}
	c.raise(event)
}

// reconcile compares what the card holds with what it ought to. It raises events
// and sends nothing, since the agent programs each session that has an event.
func (c *card) reconcile(l *link, held []*cardapi.Held, ready *cardapi.Capabilities) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link, c.problem = l, ""
	c.capabilities = hal.Capabilities{
		Name: "card/" + c.name, Capacity: int(min(ready.GetCapacity(), 1<<30)), MinInterval: fromMicros(ready.GetMinIntervalUs()),
		Features: hal.Features(ready.GetFeatures()) | hal.FeatureDurable,
	}
	running := map[wire.Discriminator]bool{}
	for _, h := range held {
		s := fromSession(h.GetSession())
		s.Path.Interface = c.name + "/" + s.Path.Interface
		// What this agent never put there comes from an earlier one.
		if w := c.wanted[s.ID()]; w != nil && w.placed && samePlace(w.session.Path, s.Path) {
			running[s.ID()] = true
		} else {
			c.limbo[s.ID()] = s
			c.raise(hal.Event{Kind: hal.Found, ID: s.ID(), Time: time.Now(), Survivor: &s})
		}
		for _, event := range h.GetEvents() {
			c.note(event)
		}
	}
	for id := range c.wanted {
		if _, inLimbo := c.limbo[id]; !running[id] && !inLimbo {
			c.raise(hal.Event{Kind: hal.Reset, ID: id, Time: time.Now()})
		}
	}
}

// endLimbo removes the survivors that nobody asked for.
func (c *card) endLimbo(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != l {
		return
	}
	for id := range c.limbo {
		l.put(&cardapi.Command{Command: &cardapi.Command_Remove{Remove: uint32(id)}})
		if c.wanted[id] != nil {
			c.raise(hal.Event{Kind: hal.Reset, ID: id, Time: time.Now()})
		}
	}
	clear(c.limbo)
	clear(c.withheld)
}

// disconnect notes that the link is gone, and reports whether there was one.
func (c *card) disconnect(cause error) (wasAttached bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wasAttached = c.link != nil
	c.link, c.problem = nil, "out of reach: "+clean(cause.Error())
	clear(c.limbo)
	clear(c.withheld)
	for id, w := range c.wanted {
		if w.location.Fault != hal.Stale {
			c.markStale(id, w)
		}
	}
	return wasAttached
}

func (c *card) client() cardapi.CardClient {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link == nil {
		return nil
	}
	return c.link.client
}

func (c *card) counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	all, client := map[wire.Discriminator]hal.Counters{}, c.client()
	for chunk := range slices.Chunk(ids, countersPerCall) {
		if client == nil {
			break
		}
		request := &cardapi.GetCountersRequest{}
		for _, id := range chunk {
			request.Discriminators = append(request.Discriminators, uint32(id))
		}
		ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
		response, err := client.GetCounters(ctx, request)
		if cancel(); err != nil {
			break
		}
		for _, id := range chunk {
			if counters, ok := response.GetCounters()[uint32(id)]; ok {
				all[id] = fromCounters(counters)
			}
		}
	}
	return all
}

// usage describes the card. With ask, it has what only the card knows too.
func (c *card) usage(ask bool) hal.Usage {
	c.mu.Lock()
	u := hal.Usage{Capabilities: c.capabilities, Sessions: len(c.wanted), Problem: c.problem}
	c.mu.Unlock()
	u.Name = "card/" + c.name
	client := c.client()
	if !ask || client == nil {
		return u
	}
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	response, err := client.GetUsage(ctx, &cardapi.GetUsageRequest{})
	if err != nil {
		u.Problem = "does not answer: " + clean(err.Error())
		return u
	}
	u.Problem, u.Drops = clean(response.GetProblem()), map[wire.Discard]uint64{}
	u.Lateness, u.LatenessSum = response.GetLateness()[:min(len(response.GetLateness()), 32)], fromMicros(response.GetLatenessSumUs())
	for _, reason := range wire.Discards() {
		u.Drops[reason] = response.GetDrops()[uint32(reason)]
	}
	return u
}
