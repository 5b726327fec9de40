package remote

import (
	"bytes"
	"context"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// adoptionTime is how long a survivor waits to be programmed.
const adoptionTime = 10 * time.Second

// start returns the survivors so far, the first time. Later ones raise Found.
func (c *card) start() []hal.Session {
	c.mu.Lock()
	defer c.mu.Unlock()
	if isClosed(c.started) {
		return nil
	}
	close(c.started)
	var survivors []hal.Session
	for _, s := range c.sessions {
		if s.phase.isSurvivor() {
			survivors = append(survivors, c.survivorForAgentLocked(s))
		}
	}
	return survivors
}

// reconcile makes l the card's link, and compares what the card holds with what
// it ought to.
func (c *card) reconcile(l *link, held []*cardapi.Held, ready *cardapi.Capabilities) error {
	moved := c.finishMove(l, held)
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.address != c.target.Address {
		return errMoved
	}
	c.log.Info("a card is attached", "card", c.name, "sessions", len(held))
	c.markVisitedLocked()
	c.link = l
	c.role.countHeld(1)
	c.problem = ""
	c.absence = nil
	c.standby = false
	c.capabilities = fromCapabilities(ready)
	c.capabilities.Name = backendName(c.name)

	onCard := make(map[wire.Discriminator]bool, len(held))
	for _, h := range held {
		program := fromSession(h.GetSession())
		onCard[program.ID()] = true
		c.reconcileHeldLocked(program)
		if c.sessions[program.ID()] == nil {
			continue // it was removed long ago
		}
		for _, event := range h.GetEvents() {
			c.receiveLocked(event, true)
		}
	}
	for id, s := range c.sessions {
		if onCard[id] {
			continue
		}
		c.advanceLocked(s, attachedWithout)
		if s.phase.wanted() {
			c.reportMissingLocked(s, moved)
		}
	}
	return nil
}

// reconcileHeldLocked decides what becomes of one session that the card holds.
func (c *card) reconcileHeldLocked(held hal.Session) {
	s := c.sessionLocked(held.ID())
	t := attachedWithOther
	if s.phase != absent && isUnchanged(s.onCard, held) {
		t = attachedWithIt
	}
	c.advanceLocked(s, t)
	switch {
	case s.phase == running && c.checkLocked(s, s.program) != nil:
		// The card would ignore what it does not know. The agent's next Program is refused.
		c.sendRemoveLocked(s)
		c.reportResetLocked(s)
	case s.phase == running:
		// The card has missed what was programmed meanwhile. A latch outlasts this.
		c.sendProgramLocked(s)
	case s.phase == absent:
		// It has missed the session's end.
		c.dismissLocked(s)
	case s.phase == found:
		s.onCard = held
		s.madeAt = time.Time{}
		s.digest = digest{}
		if isClosed(c.started) {
			survivor := c.survivorForAgentLocked(s)
			c.raiseLocked(hal.Event{Kind: hal.Found, ID: s.id, Time: time.Now(), Survivor: &survivor})
		}
	}
}

// isUnchanged reports whether a card holds a session as we last knew it. If not, our last
// commands were lost, or another controller has had the card. Either way the card knows
// better than the agent, which has to adopt the session as if it had restarted.
func isUnchanged(known, held hal.Session) bool {
	samePlace := known.Path.Peer == held.Path.Peer && known.Path.Interface == held.Path.Interface
	return samePlace && known.Epoch == held.Epoch &&
		bytes.Equal(toPacket(known.Packet), toPacket(held.Packet)) &&
		bytes.Equal(memoHead(known.Memo), memoHead(held.Memo))
}

// expireSurvivors dismisses, in time, those that the agent has not programmed.
func (c *card) expireSurvivors(ctx context.Context, l *link) {
	select {
	case <-ctx.Done():
		return
	case <-c.started:
	}
	select {
	case <-ctx.Done():
		return
	case <-time.After(adoptionTime):
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != l {
		return
	}
	for _, s := range c.sessions {
		if s.phase == found {
			c.dismissLocked(s)
			c.advanceLocked(s, unclaimed)
		}
	}
}
