package manager

// This file is the journey of one event: the state machine takes it in, the verdict is
// worked out, the HAL is programmed, and the followers are told.

import (
	"fmt"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session that expired is programmed after acknowledgeDelay, since its HAL already
// says the right thing. When thousands fail at once, their followers hear of it first.
const acknowledgeDelay = 500 * time.Millisecond

// massFailure is how many expiries within that delay make a mass failure.
const massFailure = 200

// A cause is why a session's status changes.
type cause struct {
	at      time.Time
	reason  string // for a change of state
	created bool   // the session is new
	poll    bool   // the peer's Poll has to be answered
	expiry  bool   // the HAL has told the peer already
	// blameless keeps a change from Up to Down from counting as a failure.
	blameless bool
	paused    bool // the backend's host stood still for long enough to explain it
}

// handle takes one event of the HAL.
func (m *Manager) handle(event hal.Event) {
	switch event.Kind {
	case hal.Unmatched:
		m.unsolicited.consider(event)
		return
	case hal.Found:
		m.adoptLate(*event.Survivor)
		return
	default:
	}
	e := m.entries[event.ID]
	if e == nil || e.phase == phaseRefused || e.phase == phaseLeaving || e.awaitsCard() || e.outdates(event) {
		return
	}
	next := *e.status
	c := m.runMachine(e, &next, event)
	m.commit(e, &next, c)
}

// runMachine applies an event to a session's next status.
func (m *Manager) runMachine(e *entry, next *Status, event hal.Event) cause {
	c := cause{at: event.Time}
	if hal.EpochAfter(event.Epoch, e.epoch) && failedBeforeShutdown(event, next) {
		next.Record.fail(true)
	}
	switch event.Kind {
	case hal.Received:
		e.acceptEpoch(event.Epoch)
		if e.placed(next) && !outdated(event, next) {
			c.poll = next.Receive(event.Packet)
			c.reason = describe(event.Packet)
			next.Record.hear(event.Time)
		}
	case hal.Expired:
		if e.acceptEpoch(event.Epoch) {
			c.reason = fmt.Sprintf("nothing received for the detection time of %v", next.DetectionTime())
			c.expiry = true
			next.Expire()
		}
	case hal.Abandoned:
		if e.acceptEpoch(event.Epoch) {
			c.reason = "no agent ran for the orphan-timeout, so the kernel said AdminDown"
			c.blameless = true
			next.Heard = false
			next.Fail(wire.AdministrativelyDown)
		}
	case hal.Reset:
		c.reason = "the HAL lost the session"
		next.Heard = false
		next.Fail(wire.ForwardingPlaneReset)
	case hal.Reported:
		c.reason = "reported by the ASIC"
		next.LocalDiscr = event.Packet.MyDiscriminator
		if !next.Config.Shutdown {
			next.State = event.Packet.State
		}
	case hal.PathChanged:
		c.reason = m.relocate(e, next, event.Location)
	default:
	}
	if event.Paused > 0 && !next.shutDown() {
		c.reason += describePause(event.Paused, next.Path)
		c.paused = true
	}
	return c
}

// acceptEpoch notes the epoch of an event, and reports whether it is a new failure.
func (e *entry) acceptEpoch(epoch uint32) bool {
	if !hal.EpochAfter(epoch, e.epoch) {
		return false
	}
	e.epoch = epoch
	return true
}

// failedBeforeShutdown reports whether a latched event is a failure that the session had
// before we shut it down, and that we learn of only now. The machine has no use for it.
func failedBeforeShutdown(event hal.Event, s *Status) bool {
	failure := event.Kind == hal.Expired || event.Kind == hal.Received && event.Packet.State == wire.Down
	fromUp := len(s.History) > 0 && s.History[len(s.History)-1].From == wire.Up
	return failure && fromUp && s.State == wire.AdminDown && event.Time.Before(s.Since)
}

// outdated reports whether a packet has waited longer than it vouches for. It must not
// start a session then.
func outdated(event hal.Event, s *Status) bool {
	lifetime := time.Duration(event.Packet.DetectMult) * max(event.Packet.DesiredMinTx, s.Config.RX)
	return s.State != wire.Up && time.Since(event.Time) >= lifetime
}

// relocate takes in a session's new location, and returns the reason for a change of
// state that this causes.
func (m *Manager) relocate(e *entry, next *Status, location *hal.Location) string {
	next.Location = location
	if e.phase != phaseAdopted {
		m.configure(e, group{path: e.settings.claimedPath(), claims: e.claims}, next)
	}
	switch location.Fault {
	case hal.NoInterface, hal.LinkDown:
		next.Fail(wire.PathDown)
		return location.Detail
	case hal.Refused:
		next.Fail(wire.ForwardingPlaneReset)
		return location.Detail
	case hal.Duplicate:
		m.mergeDuplicates(next.Path.Peer)
	default:
	}
	return "the settings of its interface apply"
}

// commit takes a session whose machine has run the rest of the way, and makes next its status.
func (m *Manager) commit(e *entry, next *Status, c cause) {
	old := e.status
	now := time.Now()

	// The verdict comes first, so that the memo which is programmed has it.
	m.conclude(e, next, c, now)

	if err := m.program(e, next, c); err != nil {
		next = refusedStatus(next, old, err)
		m.conclude(e, next, cause{at: c.at, reason: err.Error()}, now)
		e.enter(phaseRefused)
	}
	m.tellPeer(e, old, next, c)

	if c.created || !next.equal(old) {
		e.status = forKeeping(next)
		m.board.publishSession(next.ID, e.status, c.at)
		m.logChange(old, next)
	}
	e.tellClaims()
	m.scheduleReview(e, now)
}

// conclude enters into next its change of state, if any, and its verdict.
func (m *Manager) conclude(e *entry, next *Status, c cause, now time.Time) {
	old := e.status
	if old.State != next.State {
		recordTransition(old, next, c)
	}
	t := e.terms(m.config.OrphanTimeout)
	next.Verdict, next.Record = decide(old, next, t, now)
	next.HeldDown = next.Record.holdsDown(Request{Origin: Follower, HoldDown: t.holdDown})
}

func recordTransition(old, next *Status, c cause) {
	kept := old.History[max(0, len(old.History)+1-historyLen):]
	transition := Transition{Time: c.at, Reason: c.reason, From: old.State, To: next.State, Paused: c.paused}
	next.History = slices.Concat(kept, []Transition{transition})
	next.Since = c.at
	switch {
	case next.State == wire.Up:
		next.Ups++
	case old.State == wire.Up && !next.shutDown() && !c.blameless:
		next.Failures++
		next.LastFailure = c.at
	}
}

// program gives the HAL a session's next status.
func (m *Manager) program(e *entry, s *Status, c cause) error {
	if e.phase == phaseAdopted {
		return nil
	}
	if c.expiry {
		m.acknowledgeLater(e)
		return nil
	}
	var err error
	if asic, ok := m.hal.(hal.Autonomous); ok {
		err = asic.Run(e.intent(s))
	} else {
		plan := e.plan(s)
		plan.Memo = encodeMemo(e, s, false)
		err = m.hal.Program(plan)
	}
	if err == nil {
		e.enter(phaseRunning)
	}
	return err
}

// plan returns what a HAL that keeps time needs of a session, but for its memo.
func (e *entry) plan(s *Status) hal.Session {
	plan := s.Plan()
	plan.Path = *e.settings.path
	plan.NextHop = s.NextHop
	plan.SourcePort = s.SourcePort
	plan.Epoch = e.epoch
	plan.MinTTL = s.MinTTL
	plan.PadTo = s.PadTo
	plan.DSCP = s.DSCP
	plan.HostStack = e.settings.HostStack == config.On
	plan.Auth = e.settings.Auth.Wire()
	if e.settings.survivorAuth != wire.NoAuth {
		plan.Auth = wire.Auth{Type: e.settings.survivorAuth}
	}
	if !e.placed(s) {
		plan.Interval = 0
		plan.FallbackInterval = 0
	}
	if s.Record.inDoubt() {
		plan.Expect = wire.Packet{} // so that the next packet comes up, as proof of life
	}
	return plan
}

// intent returns what an autonomous HAL needs of a session.
func (e *entry) intent(s *Status) hal.Intent {
	return hal.Intent{
		ID:                 s.ID,
		Path:               *e.settings.path,
		TX:                 s.Config.TX,
		RX:                 s.Config.RX,
		Multiplier:         s.Config.Multiplier,
		Passive:            s.Config.Passive,
		Shutdown:           s.Config.Shutdown,
		LocalDiscriminator: e.settings.local,
		PeerDiscriminator:  s.Config.RemoteDiscr,
		MinTTL:             s.MinTTL,
		MinTTLOptional:     !e.settings.minTTLConfigured,
		PadTo:              s.PadTo,
		DSCP:               s.DSCP,
		HostStack:          e.settings.HostStack == config.On,
		Auth:               e.settings.Auth.Wire(),
	}
}

// refusedStatus returns what becomes of a status that the HAL does not take. The change
// of state that it had entered never happened, so its history is that of old.
func refusedStatus(offered, old *Status, err error) *Status {
	s := *offered
	s.Location = &hal.Location{Interface: offered.Location.Interface, Fault: hal.Refused, Detail: err.Error()}
	s.Heard = false
	s.Fail(wire.ForwardingPlaneReset)
	s.Tally = old.Tally
	s.Record = old.Record
	return &s
}

// tellPeer sends the packet that cannot wait for its turn, if there is one.
func (m *Manager) tellPeer(e *entry, old, next *Status, c cause) {
	switch {
	case e.phase != phaseRunning || next.Opaque || !e.placed(next) || !next.MaySend():
	case c.poll:
		m.send(next.Final())
	case old.State != next.State && next.State == wire.AdminDown:
		m.sendAdminDown(e, old, next.Packet())
	case old.State != next.State:
		m.finishGoodbye(e)
		m.send(next.Packet())
	}
}

func (m *Manager) send(p wire.Packet) {
	if err := m.hal.Send(p); err != nil {
		m.warn("cannot send a packet", err)
	}
}

// tellClaims gives each claim of the session its report.
func (e *entry) tellClaims() {
	for _, c := range e.claims {
		c.tell(reportFor(c.Request, e.status))
	}
}

// scheduleReview has the session committed again when time alone would change something.
func (m *Manager) scheduleReview(e *entry, now time.Time) {
	due := nextDecision(e.status, e.terms(m.config.OrphanTimeout), e.claims)
	retry := now.Add(retryTime)
	if e.phase == phaseRefused && (due.IsZero() || retry.Before(due)) {
		due = retry
	}
	if due.IsZero() {
		e.review.cancel()
		return
	}
	e.review.set(m, due.Sub(now), func() { m.recommit(e) })
}

func (m *Manager) recommit(e *entry) {
	m.commit(e, new(*e.status), cause{at: time.Now()})
}

func (m *Manager) acknowledgeLater(e *entry) {
	e.enter(phaseExpired)
	m.expired = append(m.expired, e)
	if len(m.expired) == massFailure && m.onMassFailure != nil {
		m.onMassFailure()
	}
	if !m.acknowledge.isSet() {
		m.acknowledge.set(m, acknowledgeDelay, m.acknowledgeSome)
	}
}

// acknowledgeSome takes one turn at programming the sessions that expired.
func (m *Manager) acknowledgeSome() {
	turn := m.expired[:min(len(m.expired), 2*turnLength)]
	m.expired = m.expired[len(turn):]
	for _, e := range turn {
		if e.phase == phaseExpired {
			m.recommit(e)
		}
	}
	if len(m.expired) == 0 {
		m.expired = nil
		return
	}
	m.acknowledge.set(m, time.Millisecond, m.acknowledgeSome)
}
