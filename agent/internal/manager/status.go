package manager

import (
	"cmp"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// historyLen is how many transitions a session remembers.
const historyLen = 10

// A Status is one session at one moment. It never changes once it is published.
type Status struct {
	// ID is the session's name in the HAL. It is the local discriminator, unless
	// the session is Opaque.
	ID   wire.Discriminator
	Name string // of the static session, if there is one
	// Path has the interface, VRF and local address that were found.
	Path     hal.Path
	Location *hal.Location // never nil
	*Demand                // never nil
	session.Machine
	// Opaque is set if the HAL runs the state machine. Then only Config, State
	// and LocalDiscr are known, and the last may be zero.
	Opaque  bool
	Verdict Verdict
	Record  Record
	// HeldDown is set while a route, rule or hook has yet to see its hold-down served.
	HeldDown bool
	// ShutDownByClients is set if every client asks for a shutdown, itself or through its
	// profile. To enable the session's path does not undo that.
	ShutDownByClients bool

	AuthType          wire.AuthType
	MinTTL            uint8
	PadTo, SourcePort uint16
	DSCP              hal.DSCP

	Tally
}

// A Tally counts and lists a session's changes of state.
type Tally struct {
	Failures, Ups      uint64
	Since, LastFailure time.Time
	History            []Transition // oldest first
}

// A Transition is a change of state.
type Transition struct {
	Time     time.Time
	Reason   string
	From, To wire.State
	Paused   bool // the session's host had just stood still, and Reason says so
}

// Stale reports whether the session's backend is out of reach, which leaves
// State unknown.
func (s *Status) Stale() bool { return s.Location.Fault == hal.Stale }

// Shown returns the state to report: a stale session is never Up.
func (s *Status) Shown() wire.State {
	if s.Stale() {
		return wire.Down
	}
	return s.State
}

// forKeeping returns s, or a copy if it is likely to last.
//
// A session goes through four short-lived statuses on its way Up. Go allocates objects of one
// size side by side and never moves them, so the last would lie among the gaps that those leave.
// Making it a little bigger puts it elsewhere, which nearly halves the memory of the statuses.
func forKeeping(s *Status) *Status {
	if s.State != wire.Up || s.Poll != session.PollIdle {
		return s
	}
	apart := &struct {
		Status
		_ [8]byte
	}{Status: *s}
	return &apart.Status
}

// Compare orders sessions by path.
func Compare(a, b *Status) int {
	return cmp.Or(comparePaths(a.Path, b.Path), cmp.Compare(a.ID, b.ID))
}

func comparePaths(a, b hal.Path) int {
	return cmp.Or(
		cmp.Compare(a.VRF, b.VRF),
		a.Peer.Compare(b.Peer),
		cmp.Compare(a.Interface, b.Interface),
		cmp.Compare(a.Member, b.Member),
		a.Local.Compare(b.Local))
}

// shutDown reports whether either end is in AdminDown.
func (s *Status) shutDown() bool { return s.State == wire.AdminDown || s.peerShutDown() }

// peerShutDown reports whether AdminDown is the last that the peer said.
func (s *Status) peerShutDown() bool {
	return s.State == wire.Down && s.Remote.MyDiscriminator != 0 && s.Remote.State == wire.AdminDown
}

// configure applies settings to the machine. The state of an Opaque session is the HAL's to
// report, unless they shut it down or enable it.
func (s *Status) configure(c session.Config) {
	reported := s.State
	sameSwitch := c.Shutdown == s.Config.Shutdown
	s.Configure(c)
	if s.Opaque && sameSwitch {
		s.State = reported
	}
}

// equal leaves out the Tally, which changes only with the state.
func (s *Status) equal(o *Status) bool {
	return s.Name == o.Name && s.Path == o.Path && s.Demand.equal(o.Demand) &&
		*s.Location == *o.Location && s.Machine == o.Machine &&
		s.Verdict == o.Verdict && s.Record == o.Record && s.HeldDown == o.HeldDown &&
		s.AuthType == o.AuthType && s.MinTTL == o.MinTTL && s.PadTo == o.PadTo && s.DSCP == o.DSCP &&
		s.ShutDownByClients == o.ShutDownByClients
}
