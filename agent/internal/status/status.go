// Package status is what is known of one session at one moment, and the verdict that follows
// from it. All of it is pure: the time is an argument, and a Status that has been published
// never changes, so any goroutine may read it.
package status

import (
	"cmp"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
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
	// CardStopped is set while the session is AdminDown only because its card was stopped.
	CardStopped bool

	// KeyIDs has a byte for each key, with the one that signs first.
	KeyIDs            string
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
	staleSince         int64        // in Unix nanoseconds
}

// A Transition is a change of state.
type Transition struct {
	Time     time.Time
	Reason   string
	From, To wire.State
}

// Stale reports whether the session's backend is out of reach, which leaves
// State unknown.
func (s *Status) Stale() bool { return s.Location.Fault == hal.Stale }

// CardIsAway reports whether the session is timed by its card's stale-timeout.
func (s *Status) CardIsAway() bool { return s.Stale() || s.CardStopped }

// Clock returns the name under which the session's backend reports its load.
func (s *Status) Clock() string { return cmp.Or(s.Location.Clock, s.Location.Backend) }

// Shown returns the state to report: a stale session is never Up.
func (s *Status) Shown() wire.State {
	if s.Stale() {
		return wire.Down
	}
	return s.State
}

// ShownSince returns when Shown became what it is.
func (s *Status) ShownSince() time.Time {
	if s.Stale() && s.staleSince != 0 {
		return time.Unix(0, s.staleSince)
	}
	return s.Since
}

// HostPath returns the path as the host's other programs know it: by the device that stands for its port.
func (s *Status) HostPath() hal.Path {
	path := s.Path
	switch {
	case s.Device.Name == "":
	case path.Member != "":
		path.Member = s.Device.Name
	default:
		path.Interface = s.Device.Name
	}
	return path
}

// GivenName returns its name, unless that is only the default one.
func (s *Status) GivenName() string {
	if s.Name == "" {
		return ""
	}
	return config.GivenName(s.Name, s.Path.Peer.String())
}

// Compare orders sessions by path.
func Compare(a, b *Status) int {
	return cmp.Or(ComparePaths(a.Path, b.Path), cmp.Compare(a.ID, b.ID))
}

// ComparePaths is the order in which paths are shown.
func ComparePaths(a, b hal.Path) int {
	return cmp.Or(
		cmp.Compare(a.VRF, b.VRF),
		a.Peer.Compare(b.Peer),
		cmp.Compare(a.Interface, b.Interface),
		cmp.Compare(a.Member, b.Member),
		a.Local.Compare(b.Local))
}

// IsShutDown reports whether either end is in AdminDown.
func (s *Status) IsShutDown() bool { return s.State == wire.AdminDown || s.PeerShutDown() }

// PeerShutDown reports whether AdminDown is the last that the peer said.
func (s *Status) PeerShutDown() bool {
	return s.State == wire.Down && s.Remote.MyDiscriminator != 0 && s.Remote.State == wire.AdminDown
}

// SetConfig applies settings to the machine. The state of an Opaque session is the HAL's to
// report, unless they shut it down or enable it.
func (s *Status) SetConfig(c session.Config) {
	reported := s.State
	sameSwitch := c.Shutdown == s.Config.Shutdown
	s.Configure(c)
	if s.Opaque && sameSwitch {
		s.State = reported
	}
}

// Equal leaves out the Tally, which changes only with the state.
func (s *Status) Equal(o *Status) bool {
	return s.Name == o.Name && s.Path == o.Path && s.Demand.Equal(o.Demand) &&
		*s.Location == *o.Location && s.Machine == o.Machine &&
		s.Verdict == o.Verdict && s.Record == o.Record && s.HeldDown == o.HeldDown &&
		s.AuthType == o.AuthType && s.MinTTL == o.MinTTL && s.PadTo == o.PadTo && s.DSCP == o.DSCP &&
		s.ShutDownByClients == o.ShutDownByClients && s.CardStopped == o.CardStopped && s.KeyIDs == o.KeyIDs
}

// Refused returns what becomes of a status that the HAL does not take. The change
// of state that it had entered never happened, so its history is that of old.
func Refused(offered, old *Status, err error) *Status {
	s := *offered
	s.Location = &hal.Location{Interface: offered.Location.Interface, Fault: hal.Refused, Detail: err.Error()}
	s.Heard = false
	s.Fail(wire.ForwardingPlaneReset)
	s.Tally = old.Tally
	s.Record = old.Record
	return &s
}

// Unserved returns the status for a claim that has no session. Nothing watches its path, so
// that has failed.
func Unserved(path hal.Path, err error, now time.Time) *Status {
	s := &Status{
		Path:     path,
		Location: &hal.Location{Fault: hal.Refused, Detail: err.Error()},
		Demand:   &Demand{},
		Verdict:  Failed,
		Tally:    Tally{Since: now},
	}
	s.State = wire.Down
	return s
}
