// Package remote puts sessions on line cards and port extenders. A Server runs on
// each card, around that card's own HAL. A Chassis is the controller's HAL: a
// session whose interface or member is CARD/NAME goes to that card, and any other to the
// controller's own backend.
//
// Only changes cross the link. A card keeps its sessions while the controller is
// away, and the two reconcile whenever they meet. Each card has goroutines of its
// own, so one that is slow or dead holds up no other.
//
// A card has one controller at a time (arbiter.go). Another waits as its standby
// (standby.go), and takes the sessions over as a controller that restarts would.
package remote

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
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

// A Chassis is a hal.HAL and a hal.Adopter. It keeps the set of cards, and leaves
// the placing of sessions to a multiplexer.
type Chassis struct {
	mux          *mux.Mux
	log          *slog.Logger
	role         role
	boxesChanged chan struct{}

	ctx     context.Context // of the debts
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	started bool   // Survivors has been called
	dial    Dialer // nil for the network's
	// cards has nil for each card of the configuration.
	cards map[*card]*retirement
	debts map[string]*debt // by address
}

// NewChassis returns a chassis without cards. Call Prepare and then Survivors,
// which lets the cards' Found events flow. Local may be nil if there is one card,
// which then takes every session. From now on, use local only through the chassis.
func NewChassis(local hal.HAL, log *slog.Logger) *Chassis {
	c := &Chassis{
		mux:          mux.Over(local, log),
		log:          log,
		boxesChanged: make(chan struct{}, 1),
		cards:        map[*card]*retirement{},
		debts:        map[string]*debt{},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// A Dialer connects to a card, given its Address.
type Dialer func(ctx context.Context, address string) (net.Conn, error)

// SetDialer has cards reached by other means than TCP or a Unix socket, such as a
// backplane or a simulation. Call it before the first commit of Prepare.
func (c *Chassis) SetDialer(dial Dialer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dial = dial
}

// PrepareCards is Prepare for a chassis that does not exist yet.
func PrepareCards(cards []Card) (commit func(*Chassis), err error) {
	targets := map[string]*target{}
	for _, card := range cards {
		t, err := newTarget(card)
		if err != nil {
			return nil, fmt.Errorf("card %s: %w", card.Name, err)
		}
		targets[card.Name] = t
	}
	return func(c *Chassis) { c.setCards(targets) }, nil
}

// Prepare reads the files that cards name. Commit then makes them the chassis's
// cards. New certificates count from the next connection. A card that keeps its address
// under a new name keeps its sessions, which take that name when they are programmed with it.
func (c *Chassis) Prepare(cards []Card) (commit func(), err error) {
	commitTo, err := PrepareCards(cards)
	if err != nil {
		return nil, err
	}
	return func() { commitTo(c) }, nil
}

// Capabilities implements hal.HAL. They are those of the local backend, or
// without one those of the first card.
func (c *Chassis) Capabilities() hal.Capabilities { return c.mux.Capabilities() }

// Program implements hal.HAL.
func (c *Chassis) Program(s hal.Session) error { return c.mux.Program(s) }

// Send implements hal.HAL.
func (c *Chassis) Send(p wire.Packet) error { return c.mux.Send(p) }

// Remove implements hal.HAL.
func (c *Chassis) Remove(id wire.Discriminator) error { return c.mux.Remove(id) }

// Counters implements hal.HAL. For a card that hangs, they are the last ones read.
func (c *Chassis) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	return c.mux.Counters(ids)
}

// Usage implements hal.HAL. Each card of the configuration is one backend, named
// "card/NAME".
func (c *Chassis) Usage() []hal.Usage { return c.mux.Usage() }

// Expiring has a sentence for each certificate that expires within 30 days, be it this
// controller's or, as far as Usage has found, a card's.
func (c *Chassis) Expiring() (warnings []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, card := range c.configuredLocked() {
		warnings = append(warnings, card.expiring()...)
	}
	slices.Sort(warnings)
	return slices.Compact(warnings)
}

// Events implements hal.HAL.
func (c *Chassis) Events() <-chan hal.Event { return c.mux.Events() }

// Survivors implements hal.Adopter. It gives the cards a moment to answer.
func (c *Chassis) Survivors() []hal.Session {
	c.mu.Lock()
	c.started = true
	cards := c.configuredLocked()
	c.mu.Unlock()

	all := c.mux.Survivors()
	deadline := time.Now().Add(startWait)
	for _, card := range cards {
		select {
		case <-card.tried:
		case <-time.After(time.Until(deadline)):
		}
		for _, survivor := range card.start() {
			all = append(all, c.mux.OfferSurvivor(card, survivor))
		}
	}
	return all
}

// Alias gives a card's survivor, which has not been programmed, the discriminator id in
// all calls and events. The one on the wire stays. It returns the survivor with that id, or
// false if that is in use.
//
// An agent has no need of it. Where a session with a peer has a survivor's discriminator, the
// survivor comes under another already.
func (c *Chassis) Alias(survivor hal.Session, id wire.Discriminator) (hal.Session, bool) {
	return c.mux.Rename(survivor, id)
}

// Detach implements hal.Adopter.
func (c *Chassis) Detach() error {
	c.stopCards((*card).detach)
	return c.mux.Detach()
}

// Close implements hal.HAL. A card that is out of reach keeps its sessions.
func (c *Chassis) Close() error {
	c.stopCards((*card).close)
	return c.mux.Close()
}

// stopCards ends each card with stop. One that left the configuration is closed in any case.
func (c *Chassis) stopCards(stop func(*card)) {
	c.mu.Lock()
	c.cancel()
	for card, retirement := range c.cards {
		if retirement == nil {
			stop(card)
			continue
		}
		retirement.timer.Stop()
		card.close()
	}
	c.mu.Unlock()
	c.running.Wait()
}
