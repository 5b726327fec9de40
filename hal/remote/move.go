package remote

import (
	"errors"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
)

// A card's new address leads to a spare box, or to the same one by another way. Only what the box
// holds can tell. So the debt to the old address waits for that, though not for ever.

// moveWait is long enough for the same box to forget our last connection.
const moveWait = standbyProof + time.Second

var errMoved = errors.New("its address has changed")

// retarget gives the card new files, or a new address. If it leaves a box with sessions
// for that, owe makes the debt.
func (c *card) retarget(t *target, owe func(*target) *debt) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.target
	c.target = t
	if old.Address == t.Address {
		return
	}
	if c.link != nil {
		c.link.fail(errMoved)
	}
	if c.hasVisited {
		c.move = owe(old)
	}
	c.hasVisited = false
	c.expiry = expiry{}
}

// finishMove reports whether a link is the first to a spare box, and the old one has said AdminDown.
// It gives that a moment, or a peer of both would take the spare's first packet for a failure.
func (c *card) finishMove(l *link, held []*cardapi.Held) bool {
	c.mu.Lock()
	move := c.move
	if move == nil || l.address != c.target.Address {
		c.mu.Unlock()
		return false
	}
	c.move = nil
	isSameBox := slices.ContainsFunc(held, c.knowsLocked)
	c.mu.Unlock()

	if isSameBox {
		move.cancel()
		return false
	}
	close(move.urgent)
	select {
	case <-move.paid:
		return true
	case <-time.After(flushTimeout):
		return false
	}
}

func (c *card) knowsLocked(held *cardapi.Held) bool {
	program := fromSession(held.GetSession())
	s := c.sessions[program.ID()]
	return s != nil && isUnchanged(s.onCard, program)
}
