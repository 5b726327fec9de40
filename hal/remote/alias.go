package remote

import (
	"fmt"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// aliases are pairs of discriminators that trade places on the way to and from one card.
//
// A controller that has not heard from a card cannot know which discriminators that is
// using, and may give one to another session. On the wire that does no harm, since each box
// matches its own packets. But the agent names sessions by them, so it knows the card's
// session by another, its alias.
type aliases map[wire.Discriminator]wire.Discriminator

// swap translates a discriminator, in either direction.
func (a aliases) swap(id wire.Discriminator) wire.Discriminator {
	if other, ok := a[id]; ok {
		return other
	}
	return id
}

// ourPacket translates a packet that the session sends.
func (a aliases) ourPacket(p wire.Packet) wire.Packet {
	p.MyDiscriminator = a.swap(p.MyDiscriminator)
	return p
}

func (a aliases) session(s hal.Session) hal.Session {
	s.Packet = a.ourPacket(s.Packet)
	s.Fallback = a.ourPacket(s.Fallback)
	s.Expect.YourDiscriminator = a.swap(s.Expect.YourDiscriminator)
	return s
}

func (a aliases) event(e hal.Event) hal.Event {
	e.ID = a.swap(e.ID)
	e.Packet.YourDiscriminator = a.swap(e.Packet.YourDiscriminator)
	return e
}

// annotate returns a location that tells of the session's alias, if it has one.
func (a aliases) annotate(id wire.Discriminator, l hal.Location) *hal.Location {
	if onWire, ok := a[id]; ok && l.Fault != hal.Stale {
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
	isFree := c.sessions[id] == nil && c.aliases[id] == 0 && c.aliases[old] == 0
	if !isFree || s.phase != found && s.phase != foundAway {
		return hal.Session{}, false
	}
	c.aliases[old] = id
	c.aliases[id] = old
	delete(c.sessions, old)
	c.sessions[id] = s
	s.id = id
	s.onCard = c.aliases.session(s.onCard)
	s.withheld.failure = c.aliases.event(s.withheld.failure)
	s.withheld.location = c.aliases.event(s.withheld.location)
	return s.onCard, true
}

// dropAliasLocked ends the pair of a discriminator once neither of the two is in use.
func (c *card) dropAliasLocked(id wire.Discriminator) {
	other := c.aliases.swap(id)
	if c.sessions[id] == nil && c.sessions[other] == nil {
		delete(c.aliases, id)
		delete(c.aliases, other)
	}
}

func (c *card) onWire(id wire.Discriminator) wire.Discriminator {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.aliases.swap(id)
}
