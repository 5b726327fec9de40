// Package session is the RFC 5880 state machine, in asynchronous mode.
//
// A Machine is a plain value with no clock and no I/O. Its owner tells it what
// happened (a packet, an expiry, a new configuration) and reads back what to
// send now and what the HAL should repeat and expect. Packets reach it already
// validated, demultiplexed and authenticated.
package session

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// SlowTX is bfd.DesiredMinTxInterval while the session is not Up (§6.8.3).
const SlowTX = time.Second

// Timers are the two intervals whose change takes a Poll Sequence.
type Timers struct {
	TX, RX time.Duration
}

// AtLeast returns t, with no interval shorter than that of floor.
func (t Timers) AtLeast(floor Timers) Timers {
	return Timers{TX: max(t.TX, floor.TX), RX: max(t.RX, floor.RX)}
}

// Config is what the operator asks of a session.
type Config struct {
	Timers
	Multiplier uint8
	Passive    bool
	Shutdown   bool
	// Independent sets the C bit (§4.1).
	Independent bool
	// RemoteDiscr, unless zero, is always sent as Your Discriminator.
	RemoteDiscr wire.Discriminator
}

// PollState is how far a Poll Sequence has come.
type PollState uint8

// A new sequence waits for a packet without Final after the last one ended, so
// that a late Final cannot be taken for its answer (§6.8.3, choice 3).
const (
	PollIdle PollState = iota
	PollActive
	PollEnded
)

// A Machine holds the state variables of §6.8.1.
type Machine struct {
	Config     Config
	LocalDiscr wire.Discriminator
	State      wire.State
	Diag       wire.Diagnostic

	// Remote is the last packet received. It stands for the bfd.Remote
	// variables while Heard, which ends with a detection time of silence.
	Remote wire.Packet
	Heard  bool

	// Advertised goes into packets. Effective drives the timers, and lags
	// behind during a Poll Sequence where §6.8.3 says so.
	Advertised, Effective Timers
	AdvertisedMult        uint8
	AdvertisedC           bool
	Poll                  PollState

	// Floor, unless zero, keeps a session that is Up from timers faster than these.
	Floor Timers
}

// New returns a session that is Down, or AdminDown if config shuts it down.
func New(local wire.Discriminator, config Config) Machine {
	m := Machine{LocalDiscr: local, State: wire.Down}
	m.Configure(config)
	return m
}

// Configure applies a configuration (§6.8.10 to §6.8.12, and §6.8.16).
func (m *Machine) Configure(config Config) {
	m.Config = config
	switch {
	case config.Shutdown:
		m.State = wire.AdminDown
		m.Diag = wire.AdministrativelyDown
	case m.State == wire.AdminDown:
		m.State = wire.Down
		m.Diag = wire.NoDiagnostic
	}
	m.negotiate()
}

// SetFloor slows a session down, or with zero lets it have its timers.
func (m *Machine) SetFloor(floor Timers) {
	m.Floor = floor
	m.negotiate()
}

// Restrain is SetFloor for a machine whose last step has begun a Poll Sequence. It takes that
// back, so nothing of it may have been sent.
func (m *Machine) Restrain(before *Machine, floor Timers) {
	m.Advertised = before.Advertised
	m.Effective = before.Effective
	m.AdvertisedMult = before.AdvertisedMult
	m.AdvertisedC = before.AdvertisedC
	m.Poll = PollIdle
	m.SetFloor(floor)
}

// Restrained reports whether a floor keeps the session from the timers that it is configured with.
func (m *Machine) Restrained() bool { return m.Config.AtLeast(m.Floor) != m.Config.Timers }

// Receive follows §6.8.6 from "Set bfd.RemoteDiscr" on, and reports whether the
// packet has to be answered with a Final.
func (m *Machine) Receive(p wire.Packet) (final bool) {
	m.Remote = p
	m.Heard = true

	switch {
	case m.Poll == PollActive && p.Flags.Has(wire.Final):
		m.Poll = PollEnded
		m.Effective = m.Advertised
	case m.Poll == PollEnded && !p.Flags.Has(wire.Final):
		m.Poll = PollIdle
	}

	if m.State == wire.AdminDown {
		return false
	}

	switch {
	case p.State == wire.AdminDown:
		if m.State != wire.Down {
			m.State = wire.Down
			m.Diag = wire.NeighborSignaledDown
		}
	case m.State == wire.Down && p.State == wire.Down:
		m.State = wire.Init
	case m.State == wire.Down && p.State == wire.Init,
		m.State == wire.Init && p.State != wire.Down:
		m.State = wire.Up
		m.Diag = wire.NoDiagnostic
	case m.State == wire.Up && p.State == wire.Down:
		m.State = wire.Down
		m.Diag = wire.NeighborSignaledDown
	}
	m.negotiate()
	return p.Flags.Has(wire.Poll)
}

// Expire says that a detection time has passed in silence (§6.8.4). The peer's
// discriminator and rate limit are forgotten (§6.8.1, §6.8.18).
func (m *Machine) Expire() {
	m.Heard = false
	m.Fail(wire.DetectionTimeExpired)
}

// Fail takes a session that is Init or Up to Down for an outside reason.
func (m *Machine) Fail(diag wire.Diagnostic) {
	if m.State == wire.Init || m.State == wire.Up {
		m.State = wire.Down
		m.Diag = diag
	}
	m.negotiate()
}

// negotiate moves the advertised and effective timers toward the configured
// ones, as far as §6.8.3 allows now.
func (m *Machine) negotiate() {
	if m.State != wire.Up {
		m.Advertised = Timers{TX: SlowTX, RX: m.Config.RX}
		m.Effective = m.Advertised
		m.advertiseOthers()
		m.Poll = PollIdle
		m.Floor = Timers{}
		return
	}
	// A new multiplier or C bit needs no Poll, unless the peer has silenced us (§6.6).
	if !m.remoteDemand() {
		m.advertiseOthers()
	}
	sameOthers := m.AdvertisedMult == m.Config.Multiplier && m.AdvertisedC == m.Config.Independent
	wanted := m.Config.AtLeast(m.Floor)
	if m.Poll != PollIdle || m.Advertised == wanted && sameOthers {
		return
	}
	m.Advertised = wanted
	m.advertiseOthers()
	m.Poll = PollActive
	m.Effective = Timers{TX: min(m.Effective.TX, m.Advertised.TX), RX: max(m.Effective.RX, m.Advertised.RX)}
}

// advertiseOthers advertises what is configured beside the timers.
func (m *Machine) advertiseOthers() {
	m.AdvertisedMult = m.Config.Multiplier
	m.AdvertisedC = m.Config.Independent
}

func (m *Machine) remoteDemand() bool {
	return m.State == wire.Up && m.Remote.State == wire.Up && m.Remote.Flags.Has(wire.Demand)
}

// RemoteDiscr returns bfd.RemoteDiscr, as sent in Your Discriminator.
func (m *Machine) RemoteDiscr() wire.Discriminator {
	if m.Config.RemoteDiscr == 0 && m.Heard {
		return m.Remote.MyDiscriminator
	}
	return m.Config.RemoteDiscr
}

// MaySend is false while a passive session waits for its peer (§6.8.7).
func (m *Machine) MaySend() bool { return m.Heard || !m.Config.Passive }

// TxInterval returns the negotiated transmit interval, or zero if there must be
// no periodic packets (§6.8.7).
func (m *Machine) TxInterval() time.Duration {
	switch {
	case !m.MaySend():
		return 0
	case !m.Heard:
		return m.Effective.TX
	case m.Remote.RequiredMinRx == 0, m.remoteDemand() && m.Poll != PollActive:
		return 0
	}
	return max(m.Effective.TX, m.Remote.RequiredMinRx)
}

// RxInterval returns the interval agreed for the peer's packets, or zero while
// there is no peer (§6.8.4).
func (m *Machine) RxInterval() time.Duration {
	if !m.Heard {
		return 0
	}
	return max(m.Effective.RX, m.Remote.DesiredMinTx)
}

// DetectionTime returns the detection time of §6.8.4, or zero.
func (m *Machine) DetectionTime() time.Duration {
	return time.Duration(m.Remote.DetectMult) * m.RxInterval()
}

// Packet returns what the session says now (§6.8.7).
func (m *Machine) Packet() wire.Packet {
	p := wire.Packet{
		Diagnostic:        m.Diag,
		State:             m.State,
		DetectMult:        m.AdvertisedMult,
		MyDiscriminator:   m.LocalDiscr,
		YourDiscriminator: m.RemoteDiscr(),
		DesiredMinTx:      m.Advertised.TX,
		RequiredMinRx:     m.Advertised.RX,
	}
	if m.Poll == PollActive {
		p.Flags |= wire.Poll
	}
	if m.AdvertisedC {
		p.Flags |= wire.ControlPlaneIndependent
	}
	return p
}

// Final returns the answer to a Poll.
func (m *Machine) Final() wire.Packet {
	p := m.Packet()
	p.Flags = p.Flags&^wire.Poll | wire.Final
	return p
}

// Plan returns the protocol's part of what the HAL needs. It asks copies of the
// machine what an expiry would do, and whether the last packet would do anything
// if it came again.
func (m *Machine) Plan() hal.Session {
	expired := *m
	expired.Expire()
	plan := hal.Session{
		Packet:            m.Packet(),
		Interval:          m.TxInterval(),
		DetectionTime:     m.DetectionTime(),
		Fallback:          expired.Packet(),
		FallbackInterval:  expired.TxInterval(),
		PeerDiscriminator: m.Config.RemoteDiscr,
	}
	again := *m
	final := again.Receive(m.Remote)
	if !final && again == *m {
		plan.Expect = m.Remote
	}
	return plan
}
