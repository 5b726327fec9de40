package remote

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/heldkeys"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// refusalMemory is how long a card's refusal is repeated without asking it.
const refusalMemory = time.Second

// A card is the controller's side of one card: what it ought to hold, and the
// link by which it is told. It is a mux.Card.
type card struct {
	name    string
	log     *slog.Logger
	role    *role
	events  *queue.Queue[hal.Event]
	tried   chan struct{} // closed after the first attempt to attach
	started chan struct{} // closed, under the lock, once the agent has had the first survivors
	ending  chan struct{} // closed, under the lock, once the card is let go

	ctx    context.Context // ends when its last commands are sent
	cancel context.CancelFunc

	mu           sync.Mutex
	target       *target
	link         *link  // nil unless attached and reconciled
	problem      string // why there is no link
	standby      bool   // another controller had the card when it last answered
	absence      error  // why the last attempt to attach ended; nil if there was none, or it goes on
	aliases      aliases
	capabilities hal.Capabilities
	usage        hal.Usage // what only the card knows, as it last said
	sessions     map[wire.Discriminator]*session
}

// A session is what the controller knows of one discriminator on a card.
type session struct {
	id    wire.Discriminator
	phase phase
	since time.Time // when the phase began

	program  hal.Session   // as the agent last gave it
	location hal.Location  // as the agent was last told
	counters *hal.Counters // as last read, or nil

	onCard   hal.Session // as last sent, or the survivor
	withheld digest      // the survivor's events
}

func newCard(name string, t *target, r *role, log *slog.Logger) *card {
	c := &card{
		name:         name,
		log:          log,
		role:         r,
		aliases:      aliases{toWire: translation{}, fromWire: translation{}},
		events:       queue.New[hal.Event](controllerBacklog),
		tried:        make(chan struct{}),
		started:      make(chan struct{}),
		ending:       make(chan struct{}),
		target:       t,
		problem:      "not connected yet",
		capabilities: hal.Capabilities{Name: backendName(name), Features: ^hal.Features(0)},
		sessions:     map[wire.Discriminator]*session{},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

func backendName(card string) string { return "card/" + card }

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

func samePlace(a, b hal.Path) bool { return a.Peer == b.Peer && a.Interface == b.Interface }

// isRival reports whether a program with a survivor's discriminator is for another session.
// The agent can make one, even on the same path, before it has read the Found event. That
// starts from Down, where a session that is adopted carries on.
func isRival(program, survivor hal.Session) bool {
	startsAnew := program.Packet.State == wire.Down && survivor.Packet.State > wire.Down
	return startsAnew || !samePlace(survivor.Path, program.Path)
}

// withoutPrefix returns s with the card's own name for its interface.
func (c *card) withoutPrefix(s hal.Session) hal.Session {
	s.Path.Interface = strings.TrimPrefix(s.Path.Interface, c.name+"/")
	return s
}

// checkLocked is Capabilities.Check of a program as the card will see it. Keys may be
// withheld only if the card has some of that type.
func (c *card) checkLocked(s *session, program hal.Session) error {
	if heldkeys.Withheld(program.Auth) && program.Auth.Type == s.onCard.Auth.Type {
		program.Auth = wire.Auth{}
	}
	return c.capabilities.Check(c.withoutPrefix(program))
}

// sessionLocked returns what is known of id. An absent session is not stored.
func (c *card) sessionLocked(id wire.Discriminator) *session {
	if s := c.sessions[id]; s != nil {
		return s
	}
	return &session{id: id}
}

// advanceLocked is the one place where a phase changes. It returns the phase before.
func (c *card) advanceLocked(s *session, t trigger) (before phase) {
	before = s.phase
	s.phase = before.after(t)
	if s.phase != before {
		s.since = time.Now()
	}
	if s.phase == absent {
		delete(c.sessions, s.id)
	} else {
		c.sessions[s.id] = s
	}
	return before
}

// A refusal is a card's, in its words.
type refusal string

func (r refusal) Error() string { return string(r) }
func (refusal) Unwrap() error   { return hal.ErrUnsupported }

func (c *card) closedError() error { return refusal("card " + c.name + " has left the configuration") }

func (c *card) Capabilities() hal.Capabilities {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.capabilities
}

func (c *card) Program(program hal.Session) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropAliasLocked(program.ID())
	s := c.sessionLocked(program.ID())
	if isClosed(c.ending) {
		return c.closedError()
	}
	if s.phase == refused && time.Since(s.since) < refusalMemory {
		return refusal(s.location.Detail)
	}
	if err := c.checkLocked(s, program); err != nil {
		c.removeLocked(s)
		return err
	}

	t := programmed
	switch {
	case (s.phase == found || s.phase == foundAway) && isRival(program, s.onCard):
		t = rivalProgrammed
	case c.link == nil:
		t = programmedAway
	}
	before := c.advanceLocked(s, t)
	s.program = program
	if !before.wanted() {
		s.location = hal.Location{Interface: program.Path.Interface}
		s.counters = nil
	}
	if before == found && s.phase == running {
		for _, event := range s.withheld.events() {
			c.passUpLocked(s, event)
		}
	}
	if s.phase == running {
		c.sendProgramLocked(s)
	}
	if c.link == nil {
		c.reportStaleLocked(s)
	}
	return nil
}

func (c *card) sendProgramLocked(s *session) {
	s.onCard = s.program
	c.link.put(programCommand(c.aliases.toWire.session(c.withoutPrefix(s.program))))
}

func (c *card) sendRemoveLocked(s *session) { c.link.put(removeCommand(c.aliases.toWire.of(s.id))) }

// goodbyes is how often a session that is dismissed says so, in case packets are lost.
const goodbyes = 3

// dismissLocked has a session that the card runs say AdminDown, and removes it. It is for
// those whose end the agent cannot see to.
func (c *card) dismissLocked(s *session) {
	last := c.aliases.toWire.session(c.withoutPrefix(s.onCard))
	heard := last.Packet.YourDiscriminator != 0
	last.Packet.State = wire.AdminDown
	last.Packet.Diagnostic = wire.AdministrativelyDown
	last.Packet.Flags = 0
	last.Packet.DesiredMinTx = time.Second
	last.Interval = 0
	last.FallbackInterval = 0
	if heard {
		c.link.put(programCommand(last))
		for range goodbyes {
			c.link.put(sendCommand(last.Packet))
		}
	}
	c.sendRemoveLocked(s)
}

func (c *card) Send(p wire.Packet) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sessionLocked(p.MyDiscriminator).phase == running {
		c.link.put(sendCommand(c.aliases.toWire.ourPacket(p)))
	}
	return nil
}

func (c *card) Remove(id wire.Discriminator) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.removeLocked(c.sessionLocked(id))
	return nil
}

func (c *card) removeLocked(s *session) {
	// A refusal may be for an earlier program than the last, which the card then took.
	if s.phase == running || s.phase == refused {
		c.sendRemoveLocked(s)
	}
	c.advanceLocked(s, removed)
}

func (c *card) NextEvents(ctx context.Context) []hal.Event {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.ctx.Done():
			return c.events.Take()
		case <-c.events.Ready():
		}
		events := c.events.Take()
		if len(events) > 0 {
			return events
		}
	}
}

// raiseLocked queues an event for the agent, and reports whether there was room.
// If not, the link is made anew, and reconciling raises again what matters.
func (c *card) raiseLocked(event hal.Event) bool {
	if c.events.Put(event) {
		return true
	}
	if c.link != nil {
		c.link.fail(errBacklog)
	}
	return false
}

// passUpLocked raises an event of a wanted session.
func (c *card) passUpLocked(s *session, event hal.Event) {
	location := event.Location
	if location != nil {
		event.Location = c.aliases.annotate(s.id, *location)
	}
	if !c.raiseLocked(event) || location == nil {
		return
	}
	s.location = *location
	if s.location.Fault == hal.Refused {
		c.advanceLocked(s, cardRefused)
	} else {
		c.advanceLocked(s, cardLocated)
	}
}

func (c *card) reportLocationLocked(s *session, location hal.Location) {
	c.passUpLocked(s, hal.Event{Kind: hal.PathChanged, ID: s.id, Time: time.Now(), Location: &location})
}

// reportStaleLocked tells the agent, once, why it cannot know a session's state.
func (c *card) reportStaleLocked(s *session) {
	location := s.location
	detail := "card " + c.name + " is out of reach"
	if errors.Is(c.absence, errStandby) {
		detail = "another controller has card " + c.name + ", and this one is its standby"
	}
	if location.Fault == hal.Stale && location.Detail == detail {
		return
	}
	location.Backend = backendName(c.name)
	location.Durable = true
	location.Fault = hal.Stale
	location.Detail = detail
	c.reportLocationLocked(s, location)
}

// close ends the sessions on the card, refuses the wanted ones, and lets it go.
func (c *card) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.sessions {
		switch {
		case s.phase == running && s.onCard.Packet.State == wire.AdminDown:
			c.sendRemoveLocked(s)
		case s.phase == running || s.phase.holdsSurvivor():
			c.dismissLocked(s)
		}
		c.advanceLocked(s, cardClosed)
		if s.phase == evicted {
			c.reportLocationLocked(s, hal.Location{Fault: hal.Refused, Detail: c.closedError().Error()})
		}
	}
	c.endLocked()
}

// detach lets the card go, and leaves its sessions running.
func (c *card) detach() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endLocked()
}

func (c *card) endLocked() {
	if isClosed(c.ending) {
		return
	}
	close(c.ending)
	if c.link == nil {
		c.cancel()
		return
	}
	c.link.put(nil)
	time.AfterFunc(flushTimeout, c.cancel)
}
