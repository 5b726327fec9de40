package mux

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session is what has to outlast a move from one place to another.
type session struct {
	program hal.Session // as the agent last gave it
	home    *place
	former  []*place // each place that it has left, whose events may be under way
	moves   int
	movedAt time.Time
	note    string // why a better backend refused it

	// What was last passed up. Location is nil until home has located the present path.
	location *hal.Location
	heardAt  time.Time

	// failure is the latched failure that the agent has yet to act on, or of kind
	// zero. With failureMoved it latched in a former place, and home knows nothing of it.
	failure      hal.Event
	failureMoved bool

	earlier hal.Counters // from its former places
}

// update takes in what the agent wants now.
func (s *session) update(program hal.Session) {
	if program.Path != s.program.Path {
		s.location = nil
	}
	s.program = program
	if !hal.EpochAfter(s.failure.Epoch, program.Epoch) {
		s.failure = hal.Event{}
		s.failureMoved = false
	}
}

func (s *session) latched() bool { return s.failure.Kind != 0 }

// isNewFailure reports whether event is the first word of a latched failure.
func (s *session) isNewFailure(event hal.Event) bool {
	hasEpoch := event.Kind == hal.Received || event.Kind == hal.Expired || event.Kind == hal.Abandoned
	return hasEpoch && !s.latched() && hal.EpochAfter(event.Epoch, s.program.Epoch)
}

// mayMoveUp reports whether the session can leave a place that still takes it.
// A latch is best left where it is. A move starts the detection time again, which
// must not put off the end of a session whose path has a fault. A survivor has to
// finish resuming where it began.
func (s *session) mayMoveUp() bool {
	failing := s.program.DetectionTime != 0 && s.location != nil && s.location.Fault != hal.NoFault
	return !s.latched() && !failing && !s.home.resuming(s.program.ID())
}

// programFor returns what to program into p. A place where the session's failure
// did not latch is told to repeat Fallback, as it would have done by itself.
func (s *session) programFor(p *place) hal.Session {
	program := s.program
	if !s.latched() || p == s.home && !s.failureMoved {
		return program
	}
	program.Packet = program.Fallback
	program.Packet.MyDiscriminator = s.program.ID()
	if s.failure.Kind == hal.Received {
		program.Packet.Diagnostic = wire.NeighborSignaledDown
		program.Packet.YourDiscriminator = s.failure.Packet.MyDiscriminator
	}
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
