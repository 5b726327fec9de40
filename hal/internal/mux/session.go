package mux

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/carry"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session is what has to outlast a move from one place to another.
type session struct {
	id    wire.Discriminator
	epoch uint32 // of the program
	// program is as the agent last gave it. It is nil between release and recall.
	program *hal.Session
	home    *place
	past    *past  // nil until it has moved
	note    string // why a better backend refused it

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
func (s *session) recordMove(counters hal.Counters) {
	next := &past{movedAt: time.Now(), counters: s.withEarlier(counters)}
	if s.past != nil {
		next.places = s.past.places
	}
	if !s.hasLeft(s.home) {
		next.places = append(next.places, s.home)
	}
	s.past = next
}

func (s *session) hasLeft(p *place) bool { return s.past != nil && slices.Contains(s.past.places, p) }

// update takes in what the agent wants now.
func (s *session) update(program hal.Session) {
	if s.location != nil && program.Path != s.path() {
		s.location = nil
	}
	s.id = program.ID()
	s.program = &program
	s.acknowledge(program.Epoch)
}

// acknowledge takes in the epoch that the agent has acted on.
func (s *session) acknowledge(epoch uint32) {
	s.epoch = epoch
	if s.latched() && !hal.EpochAfter(s.failure.Epoch, epoch) {
		s.failure = nil
		s.failureMoved = false
	}
}

// holder returns the session's home if that keeps its program, or else nil.
func (s *session) holder() carry.Holder {
	holder, _ := s.home.Backend.(carry.Holder)
	return holder
}

// release drops the program if the session's home has the same. It is most of the session's size.
func (s *session) release() {
	if s.holder() != nil && !s.failureMoved {
		s.program = nil
	}
}

// released reports whether only the session's home has its program.
func (s *session) released() bool { return s.program == nil && s.home != nil && !s.failureMoved }

// recall returns the program, which it first gets back from home if it was released.
func (s *session) recall() *hal.Session {
	if s.program == nil {
		program, _ := s.holder().Programmed(s.id) // only we remove it there
		s.program = &program
	}
	return s.program
}

// path returns that of the program, without recalling it.
func (s *session) path() hal.Path {
	if s.program != nil {
		return s.program.Path
	}
	return s.holder().PathOf(s.id)
}

func (s *session) latched() bool { return s.failure != nil }

// isNewFailure reports whether event is the first word of a latched failure.
func (s *session) isNewFailure(event hal.Event) bool {
	hasEpoch := event.Kind == hal.Received || event.Kind == hal.Expired || event.Kind == hal.Abandoned
	return hasEpoch && !s.latched() && hal.EpochAfter(event.Epoch, s.epoch)
}

// mayMoveUp reports whether the session can leave a place that still takes it.
// A latch is best left where it is. A move starts the detection time again, which
// must not put off the end of a session whose path has a fault. A survivor has to
// finish resuming where it began.
func (s *session) mayMoveUp() bool {
	failing := s.recall().DetectionTime != 0 && s.location != nil && s.location.Fault != hal.NoFault
	return !s.latched() && !failing && !s.home.resuming(s.id)
}

// programFor returns what to program into p. A place where the session's failure
// did not latch is told to repeat Fallback, as it would have done by itself.
func (s *session) programFor(p *place) hal.Session {
	program := *s.recall()
	if !s.latched() || p == s.home && !s.failureMoved {
		return program
	}
	program.Packet = program.Fallback
	program.Packet.MyDiscriminator = s.id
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
	path := s.recall().Path
	if s.location != nil && s.location.Local.IsValid() {
		path.Local = s.location.Local
		path.Interface = s.location.Interface
	}
	return path
}
