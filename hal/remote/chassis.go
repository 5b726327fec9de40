// Package remote puts sessions on line cards and port extenders. A Server runs on
// each card, around that card's own HAL. A Chassis is the controller's HAL: a
// session whose interface is CARD/NAME goes to that card, and any other to the
// controller's own backend.
//
// Only changes cross the link. A card keeps its sessions while the controller is
// away, and the two reconcile whenever they meet. Each card has goroutines of its
// own, so one that is slow or dead holds up no other.
package remote

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// startWait is how long Survivors waits for the cards. Later ones raise Found.
const startWait = time.Second

// A Card is a line card, and how to reach it.
type Card struct {
	Name string
	// Address is HOST:PORT, which needs TLS, or unix:PATH.
	Address string
	TLS     TLS
}

// A Chassis is a hal.HAL and a hal.Adopter.
type Chassis struct {
	local   hal.HAL
	log     *slog.Logger
	events  chan hal.Event
	started chan struct{} // closed by Survivors
	done    chan struct{}
	running sync.WaitGroup

	mu    sync.RWMutex
	cards map[string]*card
	homes map[wire.Discriminator]*card // of the sessions that are not local
}

// NewChassis returns a chassis without cards. Call Prepare and then Survivors,
// which lets the cards' events flow. Local may be nil if there is one card, which
// then takes every session.
func NewChassis(local hal.HAL, log *slog.Logger) *Chassis {
	c := &Chassis{
		local: local, log: log, events: make(chan hal.Event, 64), started: make(chan struct{}), done: make(chan struct{}),
		cards: map[string]*card{}, homes: map[wire.Discriminator]*card{},
	}
	if local != nil {
		c.running.Go(c.forward)
	}
	return c
}

func (c *Chassis) forward() {
	for {
		select {
		case <-c.done:
			return
		case event := <-c.local.Events():
			select {
			case c.events <- event:
			case <-c.done:
				return
			}
		}
	}
}

// Prepare reads the files that cards name. Commit then makes them the chassis's
// cards. New certificates and addresses count from the next connection.
func (c *Chassis) Prepare(cards []Card) (commit func(), err error) {
	targets := map[string]*target{}
	for _, card := range cards {
		if targets[card.Name], err = newTarget(card); err != nil {
			return nil, fmt.Errorf("card %s: %w", card.Name, err)
		}
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for name, t := range targets {
			if c.cards[name] == nil {
				c.cards[name] = c.newCard(name, t)
			}
			c.cards[name].retarget(t)
		}
		for name, card := range c.cards {
			if targets[name] == nil {
				delete(c.cards, name)
				card.retire()
			}
		}
	}, nil
}

func (c *Chassis) allCards() []*card {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.SortedFunc(maps.Values(c.cards), func(a, b *card) int { return cmp.Compare(a.name, b.name) })
}

func (c *Chassis) home(id wire.Discriminator) *card {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.homes[id]
}

// Capabilities implements hal.HAL. They are those of the local backend, or
// without one those of the first card.
func (c *Chassis) Capabilities() hal.Capabilities {
	if cards := c.allCards(); c.local == nil && len(cards) > 0 {
		return cards[0].usage(false).Capabilities
	}
	return c.local.Capabilities()
}

// Program implements hal.HAL.
func (c *Chassis) Program(s hal.Session) error {
	name, _, onCard := strings.Cut(s.Path.Interface, "/")
	if !onCard && c.local != nil {
		return c.local.Program(s)
	}
	c.mu.Lock()
	card := cmp.Or(c.cards[name], c.homes[s.ID()])
	if !onCard && len(c.cards) == 1 {
		card = slices.Collect(maps.Values(c.cards))[0]
	}
	if card != nil {
		c.homes[s.ID()] = card
	}
	c.mu.Unlock()
	if card == nil {
		return fmt.Errorf("interface %q is %w: it is on no card of the configuration", s.Path.Interface, hal.ErrUnsupported)
	}
	return card.program(s)
}

// Send implements hal.HAL.
func (c *Chassis) Send(p wire.Packet) error {
	if card := c.home(p.MyDiscriminator); card != nil {
		card.send(p)
	} else if c.local != nil {
		return c.local.Send(p)
	}
	return nil
}

// Remove implements hal.HAL.
func (c *Chassis) Remove(id wire.Discriminator) error {
	c.mu.Lock()
	card := c.homes[id]
	delete(c.homes, id)
	c.mu.Unlock()
	if card != nil {
		card.remove(id)
	} else if c.local != nil {
		return c.local.Remove(id)
	}
	return nil
}

// Counters implements hal.HAL. It asks the cards side by side.
func (c *Chassis) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	byHome := map[*card][]wire.Discriminator{}
	for _, id := range ids {
		home := c.home(id)
		byHome[home] = append(byHome[home], id)
	}
	all := map[wire.Discriminator]hal.Counters{}
	if local := byHome[nil]; len(local) > 0 && c.local != nil {
		all = c.local.Counters(local)
	}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for card, ids := range byHome {
		if card != nil {
			asking.Go(func() {
				counters := card.counters(ids)
				mu.Lock()
				defer mu.Unlock()
				maps.Copy(all, counters)
			})
		}
	}
	asking.Wait()
	return all
}

// Usage implements hal.HAL. Each card is one backend, named "card/NAME".
func (c *Chassis) Usage() (all []hal.Usage) {
	if c.local != nil {
		all = c.local.Usage()
	}
	cards := c.allCards()
	usages := make([]hal.Usage, len(cards))
	var asking sync.WaitGroup
	for i, card := range cards {
		asking.Go(func() { usages[i] = card.usage(true) })
	}
	asking.Wait()
	return append(all, usages...)
}

// Events implements hal.HAL.
func (c *Chassis) Events() <-chan hal.Event { return c.events }

// Survivors implements hal.Adopter. It gives the cards a moment to answer.
func (c *Chassis) Survivors() (all []hal.Session) {
	if adopter, ok := c.local.(hal.Adopter); ok {
		all = adopter.Survivors()
	}
	deadline := time.Now().Add(startWait)
	for _, card := range c.allCards() {
		select {
		case <-card.tried:
		case <-time.After(time.Until(deadline)):
		}
		all = append(all, card.survivors()...)
	}
	close(c.started)
	return all
}

// Detach implements hal.Adopter.
func (c *Chassis) Detach() error {
	c.stop(false)
	if adopter, ok := c.local.(hal.Adopter); ok {
		return adopter.Detach()
	}
	return c.closeLocal()
}

// Close implements hal.HAL. A card that is out of reach keeps its sessions.
func (c *Chassis) Close() error {
	c.stop(true)
	return c.closeLocal()
}

func (c *Chassis) closeLocal() error {
	if c.local == nil {
		return nil
	}
	return c.local.Close()
}

func (c *Chassis) stop(removeSessions bool) {
	for _, card := range c.allCards() {
		card.finish(removeSessions)
	}
	close(c.done)
	c.running.Wait()
}
