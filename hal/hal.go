// Package hal is the contract between the agent, which runs the BFD state
// machine, and a backend, which keeps its time.
//
// The agent declares what a session repeats and what it expects to hear. The
// backend sends with jitter, validates what arrives, runs the detection timer
// and counts, and speaks up only when something changes. In steady state the
// agent does nothing, so it may be busy, frozen or gone without harm.
//
// One goroutine at a time calls Program, Send and Remove. The other methods may
// be called from any goroutine.
package hal

import (
	"errors"
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A HAL keeps time for sessions. Each is named by its local discriminator.
//
// Program, Send and Remove take effect in the order of the calls. They do not
// wait for the network, nor for Events to be read.
type HAL interface {
	// Capabilities tells what the backend can do.
	Capabilities() Capabilities

	// Program creates or replaces a session, and is idempotent. A new session
	// is answered by a PathChanged event. A change of Packet.State restarts the
	// transmit interval, because a Send follows. An error that wraps
	// ErrUnsupported or ErrFull is a refusal, after which the backend does not
	// hold the session.
	Program(Session) error

	// Send transmits one packet now, on the session that MyDiscriminator names.
	// While a failure is latched, one that says Init or Up is dropped.
	Send(wire.Packet) error

	// Remove forgets a session. Removing an unknown one succeeds.
	Remove(wire.Discriminator) error

	// Counters reads sessions' counters. It leaves out sessions that it does
	// not know or cannot count.
	Counters([]wire.Discriminator) map[wire.Discriminator]Counters

	// Usage describes each backend behind this HAL.
	Usage() []Usage

	// Events delivers each session's events in order. An event that is dropped
	// under overload is raised again. The channel is never closed.
	Events() <-chan Event

	// Close sends what Send has queued, stops all sessions and releases
	// everything that the backend holds.
	Close() error
}

// An Adopter is a HAL whose sessions can outlive the agent.
type Adopter interface {
	// Survivors returns, once, the sessions that were running when the HAL was
	// opened, as last programmed but without Auth.Keys. The agent programs or dismisses
	// each. Events follow for its location, and for a latched failure that no agent
	// has acted on. Sessions that turn up later arrive as Found events.
	//
	// A backend that leaves a survivor's Auth.Type set also takes that Auth back in
	// Program, and then keeps the keys that the session has.
	Survivors() []Session

	// Detach is Close, except that sessions keep running, or have their peers wait
	// for the next agent. It takes little more than a second.
	Detach() error
}

// An Autonomous HAL runs the whole state machine itself. The agent calls Run in
// place of Program and Send, and follows Reported events.
type Autonomous interface {
	// Run creates or replaces a session. It refuses as Program does.
	Run(Intent) error
}

// Refusals.
var (
	ErrUnsupported = errors.New("not supported")
	ErrFull        = errors.New("no capacity left")
)

// Features is a set of things that not every backend can do.
type Features uint32

// The optional features.
const (
	FeatureAuth     Features = 1 << iota // RFC 5880 §6.7
	FeatureMicroBFD                      // RFC 7130
	FeaturePadding                       // RFC 9764
	FeatureVRF
	FeatureMultihop  // RFC 5883
	FeatureDurable   // sessions outlive the agent
	FeatureDSCP      // another than DefaultDSCP
	FeatureHostStack // see Session.HostStack
	FeatureHandover  // see Location.Handover
	FeatureRemoteLAG // see Path.Member
)

// Capabilities describes a backend.
type Capabilities struct {
	Name        string
	Capacity    int // sessions; zero if unknown
	MinInterval time.Duration
	Features    Features
}

// Check returns a refusal if s needs something that the backend lacks, and a
// plain error if s is malformed.
func (c Capabilities) Check(s Session) error {
	if err := s.validate(); err != nil {
		return err
	}
	for _, need := range [...]struct {
		wanted  bool
		feature Features
		name    string
	}{
		{s.Auth.Type != wire.NoAuth, FeatureAuth, "authentication"},
		{s.Path.Member != "", FeatureMicroBFD, "micro-BFD"},
		{s.Path.Member != "" && s.Path.Member == s.Path.Interface, FeatureRemoteLAG, "micro-BFD for another box's LAG"},
		{s.PadTo != 0, FeaturePadding, "padding"},
		{s.Path.VRF != "", FeatureVRF, "a VRF"},
		{s.Path.Multihop, FeatureMultihop, "multihop"},
		{s.DSCP != DSCP{}, FeatureDSCP, "dscp"},
		{s.HostStack, FeatureHostStack, "host-stack"},
	} {
		if need.wanted && c.Features&need.feature == 0 {
			return fmt.Errorf("%s is %w by the %s HAL", need.name, ErrUnsupported, c.Name)
		}
	}
	if s.Interval != 0 && s.Interval < c.MinInterval {
		return fmt.Errorf("an interval of %v is %w by the %s HAL, whose fastest is %v",
			s.Interval, ErrUnsupported, c.Name, c.MinInterval)
	}
	return nil
}

// Counters are one session's. A zero time means never.
type Counters struct {
	Sent, Received, Dropped             uint64
	LastSent, LastReceived, LastDropped time.Time
	LastDiscard                         wire.Discard
	// LongestSilence is the longest gap between expected packets while Up at
	// the present detection time.
	LongestSilence time.Duration
	// Unsent says why the last packet could not be sent. It is empty if it was.
	Unsent string
	Loss   Loss
	// PeerKeyID is the key ID in the peer's last packet that had the session's type of
	// authentication, whether or not it was accepted. HasPeerKeyID is false until there is one.
	PeerKeyID    uint8
	HasPeerKeyID bool
}

// Loss counts the peer's packets that did not arrive while the session was Up. It is exact where
// sequence numbers are meticulous (RFC 9978), and otherwise an estimate from the gaps between packets.
type Loss struct {
	Counted bool // false if the backend cannot count it
	Packets uint64
	// Lately are those of them since the session last went a minute without loss, up to 65,535.
	Lately uint16
}

// Usage is the health and load of one backend.
type Usage struct {
	Capabilities
	Sessions int
	Problem  string // empty while healthy
	Drops    map[wire.Discard]uint64
	// Lateness counts timer wake-ups by how late they were. Element i counts
	// those not yet counted that were at most LatenessBound(i) late, and the
	// last element counts the rest. It is nil if the backend does not measure.
	Lateness    []uint64
	LatenessSum time.Duration
	// Samples are packets that were dropped in the last seconds: the latest of each
	// sender, and at most MaxSamples. A backend need not keep any.
	Samples []Sample
	Load    Load
}

// Load is how busy a backend's clock was in the last moment. While it is high, the agent lets
// no session of the backend speed up.
type Load struct {
	Measured bool    // false if the backend cannot tell
	Share    float64 // of what the clock can do, from 0 to 1
	Late     bool    // it is full, and packets leave late
}

// LatenessBound is the upper bound of element i of Usage.Lateness.
func LatenessBound(i int) time.Duration { return 125 * time.Microsecond << i }
