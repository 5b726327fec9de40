package remote

import (
	"bytes"
	"context"
	"errors"
	"strings"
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
		if s.phase.holdsSurvivor() || s.phase == foundAway {
			survivors = append(survivors, s.onCard)
		}
	}
	return survivors
}

// reconcile makes l the card's link, and compares what the card holds with what
// it ought to.
func (c *card) reconcile(l *link, held []*cardapi.Held, ready *cardapi.Capabilities) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link = l
	c.role.countHeld(1)
	c.problem = ""
	c.absence = nil
	c.standby = false
	for id := range c.aliases.toWire {
		c.dropAliasLocked(id)
	}
	c.capabilities = fromCapabilities(ready)
	c.capabilities.Name = backendName(c.name)

	onCard := make(map[wire.Discriminator]bool, len(held))
	for _, h := range held {
		program := c.aliases.fromWire.session(fromSession(h.GetSession()))
		program.Path.Interface = c.name + "/" + program.Path.Interface
		onCard[program.ID()] = true
		c.reconcileHeldLocked(program)
		if c.sessions[program.ID()] == nil {
			continue // it was removed long ago
		}
		for _, event := range h.GetEvents() {
			c.receiveLocked(event)
		}
	}
	for id, s := range c.sessions {
		if onCard[id] {
			continue
		}
		c.advanceLocked(s, attachedWithout)
		if s.phase.wanted() {
			c.reportResetLocked(s)
		}
	}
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
	case s.phase.holdsSurvivor():
		s.onCard = held
		s.withheld = digest{}
		if isClosed(c.started) {
			c.raiseLocked(hal.Event{Kind: hal.Found, ID: s.id, Time: time.Now(), Survivor: &held})
		}
	}
}

// isUnchanged reports whether a card holds a session as we last knew it. If not, our last
// commands were lost, or another controller has had the card. Either way the card knows
// better than the agent, which has to adopt the session as if it had restarted.
func isUnchanged(known, held hal.Session) bool {
	return samePlace(known.Path, held.Path) && known.Epoch == held.Epoch &&
		bytes.Equal(toPacket(known.Packet), toPacket(held.Packet)) &&
		bytes.Equal(memoHead(known.Memo), memoHead(held.Memo))
}

func (c *card) reportResetLocked(s *session) {
	c.raiseLocked(hal.Event{Kind: hal.Reset, ID: s.id, Time: time.Now()})
}

// receive takes in one event that came over l.
func (c *card) receive(l *link, in *cardapi.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link == l {
		c.receiveLocked(in)
	}
}

func (c *card) receiveLocked(in *cardapi.Event) {
	event, valid := fromEvent(in)
	if !valid {
		return
	}
	event = c.aliases.fromWire.event(event)
	if event.Kind == hal.Unmatched {
		event.Path.Interface = c.name + "/" + event.Path.Interface
		c.raiseLocked(event)
		return
	}
	if l := event.Location; l != nil {
		if l.Interface != "" {
			l.Interface = c.name + "/" + l.Interface
		}
		l.Backend = strings.TrimSuffix(c.name+"/"+l.Backend, "/")
		l.Durable = true
	}
	s := c.sessionLocked(event.ID)
	switch {
	case s.phase.holdsSurvivor():
		s.withheld.add(event, s.onCard.Epoch)
	case s.phase == running || s.phase == refused:
		c.passUpLocked(s, event)
	case s.phase == absent && event.Location == nil:
		c.raiseLocked(event) // a session that has just moved away may still need it
	}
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
		if !s.phase.holdsSurvivor() {
			continue
		}
		c.dismissLocked(s)
		c.advanceLocked(s, unclaimed)
		if s.phase.wanted() {
			c.reportResetLocked(s)
		}
	}
}

// disconnect notes that there is no link, and why.
func (c *card) disconnect(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	standby := errors.Is(cause, errStandby)
	isNews := c.absence == nil || standby != errors.Is(c.absence, errStandby)
	if c.link != nil {
		c.role.countHeld(-1)
	}
	c.link = nil
	c.absence = cause
	c.problem = "out of reach: " + clean(cause.Error())
	if standby {
		c.standby = true
		c.problem = cause.Error()
	}
	if !isNews {
		return
	}
	switch {
	case isClosed(c.ending):
	case standby:
		c.log.Info("another controller has a card, so this one waits as its standby", "card", c.name)
	default:
		c.log.Warn("a card is out of reach, so its sessions are stale", "card", c.name, "error", cause)
	}
	for _, s := range c.sessions {
		c.advanceLocked(s, linkLost)
		if s.phase.wanted() && !isClosed(c.ending) {
			c.reportStaleLocked(s)
		}
	}
}
