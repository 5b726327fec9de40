package remote

import (
	"context"
	"log/slog"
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
	log     *slog.Logger
	role    *role
	visited func() // called when it first meets a box
	events  *queue.Queue[hal.Event]
	tried   chan struct{} // closed after the first attempt to attach
	started chan struct{} // closed, under the lock, once the agent has had the first survivors
	ending  chan struct{} // closed, under the lock, once the card is let go

	ctx    context.Context // ends when its last commands are sent
	cancel context.CancelFunc

	mu     sync.Mutex
	name   string
	target *target
	// hasVisited says that this controller or the last has met the box at target.
	hasVisited bool
	// move is the debt to the box at its last address, until it has attached at the new one.
	move         *debt
	expiry       expiry // of the card's certificates, as it last said
	link         *link  // nil unless attached and reconciled
	problem      string // why there is no link
	standby      bool   // another controller had the card when it last answered
	absence      error  // why there is no link, as that was last told; nil before the first attempt
	capabilities hal.Capabilities
	usage        hal.Usage // what only the card knows, as it last said
	sessions     map[wire.Discriminator]*session
}

// A session is what the controller knows of one discriminator on a card, in the card's terms.
type session struct {
	id     wire.Discriminator
	phase  phase
	since  time.Time // when the phase began
	madeAt time.Time // by the agent; zero for a survivor

	program  hal.Session   // as the agent last gave it
	location hal.Location  // as the agent was last told
	counters *hal.Counters // as last read, or nil

	onCard hal.Session // as last sent, or the survivor
	digest digest      // of the card's events
}

func newCard(t *target, r *role, visited func(), log *slog.Logger) *card {
	c := &card{
		name:         t.Name,
		visited:      visited,
		log:          log,
		role:         r,
		events:       queue.New[hal.Event](controllerBacklog),
		tried:        make(chan struct{}),
		started:      make(chan struct{}),
		ending:       make(chan struct{}),
		target:       t,
		problem:      "not connected yet",
		capabilities: hal.Capabilities{Name: backendName(t.Name), Features: ^hal.Features(0)},
		sessions:     map[wire.Discriminator]*session{},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

// checkLocked is Capabilities.Check of a program. Keys may be
// withheld only if the card has some of that type.
func (c *card) checkLocked(s *session, program hal.Session) error {
	if heldkeys.Withheld(program.Auth) && program.Auth.Type == s.onCard.Auth.Type {
		program.Auth = wire.Auth{}
	}
	return c.capabilities.Check(program)
}

// sessionLocked returns what is known of id. An absent session is not stored.
func (c *card) sessionLocked(id wire.Discriminator) *session {
	if s := c.sessions[id]; s != nil {
		return s
	}
	return &session{id: id}
}

// advanceLocked is the one place where a phase changes.
func (c *card) advanceLocked(s *session, t trigger) {
	before := s.phase
	s.phase = before.after(t)
	if s.phase != before {
		s.since = time.Now()
	}
	if s.phase == absent {
		delete(c.sessions, s.id)
	} else {
		c.sessions[s.id] = s
	}
	if before.isSurvivor() && s.phase == absent {
		c.reportResetLocked(s)
	}
}

// A refusal is a card's, in its words.
type refusal string

func (r refusal) Error() string { return string(r) }
func (refusal) Unwrap() error   { return hal.ErrUnsupported }

func (c *card) closedErrorLocked() error {
	return refusal("card " + c.name + " has left the configuration")
}

func (c *card) Capabilities() hal.Capabilities {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.capabilities
}

func (c *card) Adopt(id wire.Discriminator) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessionLocked(id)
	c.advanceLocked(s, adopted)
	s.program = s.onCard
	s.location = hal.Location{Interface: s.onCard.Path.Interface}
	s.counters = nil
	if s.phase != running {
		return
	}
	for _, event := range s.digest.events() {
		c.passUpLocked(s, event)
	}
}

func (c *card) Program(program hal.Session) error {
	program = inCardsTerms(program)
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessionLocked(program.ID())
	switch {
	case isClosed(c.ending):
		return c.closedErrorLocked()
	case s.phase.isSurvivor():
		return nil
	case s.phase == refused && time.Since(s.since) < refusalMemory:
		return refusal(s.location.Detail)
	}
	if err := c.checkLocked(s, program); err != nil {
		c.removeLocked(s)
		return err
	}
	if !s.phase.wanted() {
		s.madeAt = time.Now()
		s.location = hal.Location{Interface: program.Path.Interface}
		s.counters = nil
	}
	s.program = program
	s.digest.acknowledge(program.Epoch)
	if c.link == nil {
		c.advanceLocked(s, programmedAway)
		if s.location.Fault != hal.Stale {
			c.reportStaleLocked(s)
		}
		return nil
	}
	c.advanceLocked(s, programmed)
	c.sendProgramLocked(s)
	return nil
}

func (c *card) sendProgramLocked(s *session) {
	s.onCard = s.program
	c.link.put(programCommand(s.program))
}

func (c *card) sendRemoveLocked(s *session) { c.link.put(removeCommand(s.id)) }

// dismissLocked has a session that the card runs say AdminDown, and removes it. It is for
// those whose end the agent cannot see to.
func (c *card) dismissLocked(s *session) { hal.Dismiss(commands{put: c.link.put}, s.onCard) }

func (c *card) Send(p wire.Packet) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sessionLocked(p.MyDiscriminator).phase == running {
		c.link.put(sendCommand(p))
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

// close ends the sessions on the card, refuses the wanted ones, and lets it go.
func (c *card) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil {
		c.hasVisited = false // so nothing is owed to it
	}
	for _, s := range c.sessions {
		switch {
		case s.phase == running && s.onCard.Packet.State == wire.AdminDown:
			c.sendRemoveLocked(s)
		case s.phase == running || s.phase == found:
			c.dismissLocked(s)
		}
		c.advanceLocked(s, cardClosed)
		if s.phase == evicted {
			c.reportLocationLocked(s, hal.Location{Fault: hal.Refused, Detail: c.closedErrorLocked().Error()})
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
