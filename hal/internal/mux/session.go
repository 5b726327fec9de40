package mux

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/latch"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session is what has to outlast a move from one place to another.
type session struct {
	id     wire.Discriminator // by which the agent knows it
	onWire wire.Discriminator // by which a card does
	bornAt time.Time          // zero for a survivor

	program hal.Session // as the agent last gave it
	home    *place
	past    *past    // nil until it has moved
	standIn *standIn // nil unless it is about to move
	note    string   // why a better backend refused it

	// What was last passed up. Location is nil until home has located the present path.
	location *hal.Location
	heardAt  time.Time

	// failure is the latched failure that the agent has yet to act on, or nil.
	// With failureMoved it latched in a former place, and home knows nothing of it.
	failure      *hal.Event
	failureMoved bool
}

// A past is what a session keeps of the places that it has left. Each move makes a new one.
type past struct {
	places   []*place // whose events may be under way
	movedAt  time.Time
	counters hal.Counters
}

// recordMove adds the session's home, and what that has counted, to its past.
func (s *session) recordMove() {
	next := &past{movedAt: time.Now(), counters: s.withEarlier(s.home.lastCounters(s))}
	if s.past != nil {
		next.places = s.past.places
	}
	if !s.hasLeft(s.home) {
		next.places = append(next.places, s.home)
	}
	s.past = next
}

func (s *session) hasLeft(p *place) bool { return s.past != nil && slices.Contains(s.past.places, p) }

// update takes in what the agent wants now, and the epoch that it has acted on.
func (s *session) update(program hal.Session) {
	if program.Path != s.program.Path {
		s.location = nil
	}
	s.program = program
	if s.latched() && !hal.EpochAfter(s.failure.Epoch, program.Epoch) {
		s.failure = nil
		s.failureMoved = false
	}
}

// hasHadPeer is false if nobody would notice that the session got another discriminator.
func (s *session) hasHadPeer() bool { return s.bornAt.IsZero() || !s.heardAt.IsZero() }

func (s *session) latched() bool { return s.failure != nil }

// isNewFailure reports whether event is the first word of a latched failure.
func (s *session) isNewFailure(event hal.Event) bool {
	return !s.latched() && latch.IsFailure(event, s.program.Epoch)
}

// mayMoveUp reports whether the session can leave a place that still takes it.
// A latch is best left where it is. A move starts the detection time again, which
// must not put off the end of a session whose path has a fault. A survivor has to
// finish resuming where it began.
func (s *session) mayMoveUp() bool {
	failing := s.program.DetectionTime != 0 && s.location != nil && s.location.Fault != hal.NoFault
	return !s.latched() && !failing && !s.home.resuming(s)
}

// programFor returns what to program into p. A place where the session's failure
// did not latch is told to repeat Fallback, as it would have done by itself.
func (s *session) programFor(p *place) hal.Session {
	program := s.program
	if !s.latched() || p == s.home && !s.failureMoved {
		return program
	}
	program.Packet = latch.Packet(&s.program, *s.failure)
	program.Interval = program.FallbackInterval
	program.DetectionTime = 0
	program.Epoch = s.failure.Epoch
	return program
}

// foundPath returns the session's path with what its home has found filled in.
func (s *session) foundPath() hal.Path {
	path := s.program.Path
	if s.location != nil && s.location.Local.IsValid() {
		path.Local = s.location.Local
		path.Interface = s.location.Interface
	}
	return path
}
