package manager

import (
	"fmt"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/memo"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A phase is where a session is in its life, as the manager and the HAL see it. That is
// apart from the state that the peer sees.
type phase uint8

const (
	// phaseAdopted is a survivor that has yet to meet its claims. It is not programmed,
	// since its settings and keys are unknown.
	phaseAdopted phase = iota
	// phaseRunning is a session that the HAL holds as its status says.
	phaseRunning
	// phaseExpired is one whose HAL has said Down by itself, and has yet to be told so.
	phaseExpired
	// phaseRefused is one that the HAL does not hold. It is offered again.
	phaseRefused
	// phaseLeaving is one that is deleted, and still says AdminDown.
	phaseLeaving
	// phaseGone is one that neither the manager nor the HAL knows any more.
	phaseGone
)

// transitions has the phases that can follow each.
var transitions = [...][]phase{
	phaseAdopted: {phaseRunning, phaseLeaving},
	phaseRunning: {phaseExpired, phaseRefused, phaseLeaving},
	phaseExpired: {phaseRunning, phaseRefused, phaseLeaving},
	phaseRefused: {phaseRunning, phaseLeaving},
	phaseLeaving: {phaseGone},
	phaseGone:    {},
}

// takesEvents reports whether the HAL's events matter to a session in this phase.
func (p phase) takesEvents() bool { return p == phaseAdopted || p == phaseRunning || p == phaseExpired }

// An entry is one session, as the loop keeps it.
type entry struct {
	phase    phase
	moves    uint8  // to another interface, since it was last Up or reconciled; at most maxMoves
	epoch    uint32 // the last failure of the HAL's that was acted on
	stamp    int64  // of its last Event, in Unix nanoseconds
	status   *status.Status
	claims   []*claim      // as they were last grouped
	settings plan.Settings // of those claims

	// review comes back to the session when time alone changes something: its verdict,
	// a refusal that is due to be tried again, or the end of its goodbye.
	review  alarm
	goodbye *goodbye // nil unless one has yet to be repeated
}

func (e *entry) enter(next phase) {
	if next != e.phase && !slices.Contains(transitions[e.phase], next) {
		panic(fmt.Sprintf("session %d cannot go from phase %d to phase %d", e.status.ID, e.phase, next))
	}
	e.phase = next
}

func (e *entry) running() *plan.Running {
	return &plan.Running{Status: e.status, Settings: &e.settings, Requests: requestsOf(e.claims)}
}

func (e *entry) terms(s *status.Status, c *config.Config) status.Terms {
	var t status.Terms
	if s.CardIsAway() {
		t.StaleTimeout = c.StaleTimeout(s.Path.Link())
	}
	for _, c := range e.claims {
		if c.Origin == plan.Follower {
			t.Followed = true
			t.HoldDown = max(t.HoldDown, c.HoldDown)
		}
	}
	return t
}

func (e *entry) hasClaimOf(origins ...plan.Origin) bool {
	return slices.ContainsFunc(e.claims, func(c *claim) bool { return slices.Contains(origins, c.Origin) })
}

// program returns what a HAL that keeps time needs of the session at a status.
func (e *entry) program(s *status.Status, leaving bool) hal.Session {
	program := e.settings.Program(s)
	program.Epoch = e.epoch
	program.Memo = memo.Encode(s, memo.Account{
		Dynamic:     e.hasClaimOf(plan.Dynamic, plan.ByHandover),
		Unsolicited: e.hasClaimOf(plan.ByPeer),
		Leaving:     leaving,
		Fixed:       e.settings.LocalDiscriminator != 0,
		Profile:     e.settings.LeadingProfile,
	})
	return program
}

// outlivesAgent is also true of a session whose backend is not known yet, which may be
// a survivor.
func (e *entry) outlivesAgent() bool {
	l := e.status.Location
	return l.Durable || l.Handover || l.Backend == ""
}

// hasDiscriminatorOf reports whether the session's discriminator is the one that a
// group configures, or is a drawn one if the group configures none.
func (e *entry) hasDiscriminatorOf(g *group) bool {
	for _, c := range g.claims {
		if c.Origin == plan.Static && c.Entry.LocalDiscriminator != 0 {
			return c.Entry.LocalDiscriminator == e.status.ID
		}
	}
	return e.settings.LocalDiscriminator == 0
}
