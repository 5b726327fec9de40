package remote

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
)

// This file is how cards come, change and go with the configuration.

// retireTime is how long a card that left the configuration stays attached, for its sessions
// to say goodbye. It is longer than it takes to find that a card does not answer.
const retireTime = 5 * time.Second

// A retirement is that of a card which left the configuration.
type retirement struct {
	timer     *time.Timer
	owedUntil time.Time
}

func (c *Chassis) setCards(targets map[string]*target) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.noteBoxes()
	kept := c.matchCardsLocked(targets)
	isKept := map[*card]bool{}
	named := map[string]mux.Card{}
	for name, t := range targets {
		card := c.setCardLocked(kept[name], c.withDialerLocked(t))
		isKept[card] = true
		named[name] = card
	}
	c.mux.NameCards(named)
	for card, retirement := range c.cards {
		if !isKept[card] && retirement == nil {
			c.retireLocked(card)
		}
	}
}

// matchCardsLocked returns the card that each name goes on with. A box is known by its address.
// Where that is new, the name tells which card has moved.
func (c *Chassis) matchCardsLocked(targets map[string]*target) map[string]*card {
	unmatched := map[*card]Card{}
	for card := range c.cards {
		box, _ := card.box()
		unmatched[card] = box.Card
	}
	matched := map[string]*card{}
	match := func(fits func(was, is Card) bool) {
		for card, was := range unmatched {
			for name, t := range targets {
				if matched[name] == nil && fits(was, t.Card) {
					matched[name] = card
					delete(unmatched, card)
					break
				}
			}
		}
	}
	match(func(was, is Card) bool { return was.Address == is.Address && was.Name == is.Name })
	match(func(was, is Card) bool { return was.Address == is.Address })
	match(func(was, is Card) bool { return was.Name == is.Name })
	return matched
}

func (c *Chassis) withDialerLocked(t *target) *target {
	if c.dial == nil {
		return t
	}
	with := *t
	with.dial = c.dial
	return &with
}

// setCardLocked gives a card its target, and makes the card if it is nil.
func (c *Chassis) setCardLocked(card *card, t *target) *card {
	if card == nil {
		card = newCard(t, &c.role, c.noteBoxes, c.log)
		if c.started {
			card.start()
		}
		c.running.Go(card.maintain)
	}
	if retirement := c.cards[card]; retirement != nil {
		retirement.timer.Stop()
	}
	c.cards[card] = nil
	card.rename(t.Name)
	card.retarget(t, func(old *target) *debt { return c.oweLocked(old, time.Now().Add(debtTime), moveWait) })
	if d := c.debts[t.Address]; d != nil {
		d.cancel()
		delete(c.debts, t.Address)
		card.markVisited()
	}
	return card
}

// retireLocked lets a card go after retireTime, unless it is back by then.
func (c *Chassis) retireLocked(card *card) {
	r := &retirement{owedUntil: time.Now().Add(debtTime)}
	c.cards[card] = r
	r.timer = time.AfterFunc(retireTime, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.cards[card] != r || c.ctx.Err() != nil {
			return
		}
		c.mux.RemoveCard(card)
		card.close()
		delete(c.cards, card)
		box, isOwed := card.box()
		if isOwed && c.cardAtLocked(box.Address) == nil {
			d := c.oweLocked(card.currentTarget(), r.owedUntil, 0)
			d.problem = box.Problem
		}
		c.noteBoxes()
	})
}

// configuredLocked returns the cards of the configuration, in order of their names.
func (c *Chassis) configuredLocked() []*card {
	isRetiring := func(card *card) bool { return c.cards[card] != nil }
	cards := slices.DeleteFunc(slices.Collect(maps.Keys(c.cards)), isRetiring)
	slices.SortFunc(cards, func(a, b *card) int { return cmp.Compare(a.currentTarget().Name, b.currentTarget().Name) })
	return cards
}

func (c *Chassis) cardAtLocked(address string) *card {
	for card := range c.cards {
		if card.currentTarget().Address == address {
			return card
		}
	}
	return nil
}
