package remote

import (
	"fmt"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// aliases say which discriminators trade places on the way to and from one card.
//
// A controller that has not heard from a card cannot know which discriminators that is
// using, and may give one to another session. On the wire that does no harm, since each box
// matches its own packets. But the agent names sessions by them, so it knows the card's
// session by another, its alias.
type aliases struct {
	toWire, fromWire translation // each undoes the other
}

// trade gives each of two of the agent's discriminators the other's on the wire.
func (a aliases) trade(first, second wire.Discriminator) {
	firstOnWire := a.toWire.of(first)
	a.set(first, a.toWire.of(second))
	a.set(second, firstOnWire)
}

func (a aliases) set(id, onWire wire.Discriminator) {
	if id == onWire {
		delete(a.toWire, id)
		delete(a.fromWire, id)
		return
	}
	a.toWire[id] = onWire
	a.fromWire[onWire] = id
}

// A translation has the discriminators that change in one direction.
type translation map[wire.Discriminator]wire.Discriminator

func (t translation) of(id wire.Discriminator) wire.Discriminator {
	if other, ok := t[id]; ok {
		return other
	}
	return id
}

// ourPacket translates a packet that the session sends.
func (t translation) ourPacket(p wire.Packet) wire.Packet {
	p.MyDiscriminator = t.of(p.MyDiscriminator)
	return p
}

func (t translation) session(s hal.Session) hal.Session {
	s.Packet = t.ourPacket(s.Packet)
	s.Fallback = t.ourPacket(s.Fallback)
	s.Expect.YourDiscriminator = t.of(s.Expect.YourDiscriminator)
	return s
}

func (t translation) event(e hal.Event) hal.Event {
	e.ID = t.of(e.ID)
	e.Packet.YourDiscriminator = t.of(e.Packet.YourDiscriminator)
	return e
}

// annotate returns a location that tells of the session's alias, if it has one.
func (a aliases) annotate(id wire.Discriminator, l hal.Location) *hal.Location {
	if onWire, ok := a.toWire[id]; ok && l.Fault != hal.Stale {
		note := fmt.Sprintf("its discriminator on the wire is %d, which another session had here; %s", onWire, l.Note)
		l.Note = strings.TrimSuffix(note, "; ")
	}
	return &l
}

// Alias gives a card's survivor, which has not been programmed, the discriminator id in
// all calls and events. The one on the wire stays. It returns the survivor with that id, or
// false if the card cannot use it.
func (c *Chassis) Alias(survivor hal.Session, id wire.Discriminator) (hal.Session, bool) {
	name, _, onCard := strings.Cut(survivor.Path.Interface, "/")
	c.mu.Lock()
	card := c.cards[name]
	c.mu.Unlock()
	if !onCard || card == nil {
		return survivor, false
	}
	return card.alias(survivor.ID(), id)
}

func (c *card) alias(old, id wire.Discriminator) (hal.Session, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessionLocked(old)
	if c.sessions[id] != nil || s.phase != found && s.phase != foundAway {
		return hal.Session{}, false
	}
	c.aliases.trade(old, id)
	delete(c.sessions, old)
	c.sessions[id] = s
	s.id = id
	renaming := translation{old: id}
	s.onCard = renaming.session(s.onCard)
	s.withheld.failure = renaming.event(s.withheld.failure)
	s.withheld.location = renaming.event(s.withheld.location)
	return s.onCard, true
}

// dropAliasLocked has a discriminator stand for itself again, once it is in use neither here
// nor on the wire.
func (c *card) dropAliasLocked(id wire.Discriminator) {
	other := c.aliases.fromWire.of(id)
	if c.sessions[id] == nil && c.sessions[other] == nil {
		c.aliases.trade(id, other)
	}
}

func (c *card) onWire(id wire.Discriminator) wire.Discriminator {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.aliases.toWire.of(id)
}
