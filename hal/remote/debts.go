package remote

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"
)

// A card keeps its sessions Up without a controller, however long. So a box that leaves the
// configuration before they have ended is owed the word to end them.

const (
	debtTime  = 24 * time.Hour
	debtPause = time.Second
	maxDebts  = 1024
)

// A Box is a card on which this controller, or one before it, may have sessions.
type Box struct {
	Card
	// OwedUntil is zero for a card of the configuration. Any other is asked until then to end its sessions.
	OwedUntil time.Time
	// Problem is why such a box has yet to do so, if that is known.
	Problem string
}

type debt struct {
	target *target
	until  time.Time
	cancel context.CancelFunc
	urgent chan struct{} // closed to end the wait before the first attempt
	paid   chan struct{} // closed if the box has ended its sessions

	problem string // under the chassis's lock
}

// Boxes returns what the next controller has to be given in Resume, in order of the addresses.
func (c *Chassis) Boxes() (boxes []Box) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for card, retirement := range c.cards {
		box, hasVisited := card.box()
		if retirement == nil {
			box.Problem = ""
		} else {
			box.OwedUntil = retirement.owedUntil
		}
		if hasVisited {
			boxes = append(boxes, box)
		}
	}
	for _, d := range c.debts {
		boxes = append(boxes, Box{Card: d.target.Card, OwedUntil: d.until, Problem: d.problem})
	}
	slices.SortFunc(boxes, func(a, b Box) int { return cmp.Compare(a.Address, b.Address) })
	return boxes
}

// BoxesChanged receives when Boxes may have a new answer, other than a Problem.
func (c *Chassis) BoxesChanged() <-chan struct{} { return c.boxesChanged }

func (c *Chassis) noteBoxes() {
	select {
	case c.boxesChanged <- struct{}{}:
	default:
	}
}

// Resume takes the Boxes of the last controller. Call it after the first commit of Prepare.
func (c *Chassis) Resume(boxes []Box) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, box := range boxes {
		if card := c.cardAtLocked(box.Address); card != nil {
			card.markVisited()
			continue
		}
		t, err := newTarget(box.Card)
		if err != nil {
			c.log.Warn("a card that left the configuration may still run sessions", "card", box.Name, "error", err)
			continue
		}
		until := cmp.Or(box.OwedUntil, time.Now().Add(debtTime))
		c.oweLocked(c.withDialerLocked(t), until, moveWait)
	}
}

func (c *card) box() (box Box, hasVisited bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Box{Card: c.target.Card, Problem: c.problem}, c.hasVisited
}

func (c *card) markVisited() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.markVisitedLocked()
}

func (c *card) markVisitedLocked() {
	if !c.hasVisited {
		c.hasVisited = true
		c.visited()
	}
}

// oweLocked has a box's sessions ended, with the first attempt after wait.
func (c *Chassis) oweLocked(t *target, until time.Time, wait time.Duration) *debt {
	if len(c.debts) >= maxDebts {
		until = time.Now()
	}
	ctx, cancel := context.WithDeadline(c.ctx, until)
	d := &debt{target: t, until: until, cancel: cancel, urgent: make(chan struct{}), paid: make(chan struct{})}
	c.debts[t.Address] = d
	c.running.Go(func() {
		defer cancel()
		err := c.pay(ctx, d, wait)
		c.closeDebt(d, err)
	})
	return d
}

// pay asks a box to end its sessions, first after wait. It goes on until the box has done so (nil),
// another controller has it (errStandby), or ctx ends.
func (c *Chassis) pay(ctx context.Context, d *debt, wait time.Duration) error {
	urgent := d.urgent
	for {
		polite := true
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(wait):
		case <-urgent:
			polite = false // we had it a moment ago
		}
		err := d.target.vacate(ctx, polite)
		if err == nil || errors.Is(err, errStandby) {
			return err
		}
		c.mu.Lock()
		d.problem = "out of reach: " + clean(err.Error())
		c.mu.Unlock()
		urgent = nil
		wait = debtPause
	}
}

// closeDebt forgets a debt, unless the controller stops and leaves it to the next.
func (c *Chassis) closeDebt(d *debt, outcome error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	log := c.log.With("card", d.target.Name, "address", d.target.Address)
	switch {
	case outcome == nil:
		close(d.paid)
		log.Info("a box that left the configuration has ended its sessions")
	case errors.Is(outcome, errStandby):
		log.Info("another controller has a box that left the configuration")
	case errors.Is(outcome, context.DeadlineExceeded):
		log.Warn("a box that left the configuration is given up, and may still run sessions")
	case c.ctx.Err() != nil:
		return
	}
	if c.debts[d.target.Address] == d {
		delete(c.debts, d.target.Address)
		c.noteBoxes()
	}
}
