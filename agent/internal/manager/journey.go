package manager

// This file is the journey of one event: the state machine takes it in, the verdict is
// worked out, the HAL is programmed, and the followers are told.

import (
	"cmp"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/explain"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session that expired is programmed after acknowledgeDelay, since its HAL already
// says the right thing. When thousands fail at once, their followers hear of it first.
const acknowledgeDelay = 500 * time.Millisecond

// sessionsInTurn is how many are programmed in a row, of many that can wait.
const sessionsInTurn = 128

// maxMoves is how often a session may be found on another interface, whose settings may be what
// moves it on, before it is held to one.
const maxMoves = 8

// A cause is why a session's status changes.
type cause struct {
	status.Change
	created bool // the session is new
	poll    bool // the peer's Poll has to be answered
	expiry  bool // the HAL has told the peer already
}

func causeNow(reason string) cause {
	return cause{Change: status.Change{At: time.Now(), Reason: reason}}
}

// handle takes one event of a session.
func (m *Manager) handle(event hal.Event) {
	e := m.entries[event.ID]
	if e == nil || !e.phase.takesEvents() {
		return
	}
	next := *e.status
	c := m.runMachine(e, &next, event)
	m.commit(e, &next, c)
}

// runMachine applies an event to a session's next status.
func (m *Manager) runMachine(e *entry, next *status.Status, event hal.Event) cause {
	c := cause{Change: status.Change{
		At: event.Time, Reason: explain.Event(event, next),
		PeerFirst: event.Kind == hal.Received, Evidence: event.Evidence, Paused: event.Paused, Late: event.Late,
	}}
	hasEpoch := event.Kind == hal.Received || event.Kind == hal.Expired || event.Kind == hal.Abandoned
	isNewFailure := hasEpoch && hal.EpochAfter(event.Epoch, e.epoch)
	if isNewFailure {
		e.epoch = event.Epoch
	}
	if isNewFailure && failedBeforeShutdown(event, next) {
		next.Record.Fail(true)
	}
	switch event.Kind {
	case hal.Received:
		if e.settings.Placed(next) && next.Device.Carrier != status.CarrierLost && !tooOldToStart(event, next) {
			c.poll = next.Receive(event.Packet)
			next.Record.Hear(event.Time)
		}
	case hal.Expired:
		if isNewFailure {
			c.expiry = true
			next.Expire()
		}
	case hal.Abandoned:
		if isNewFailure {
			c.Blameless = true
			next.Heard = false
			next.Fail(wire.AdministrativelyDown)
		}
	case hal.Reset:
		next.Heard = false
		next.Fail(wire.ForwardingPlaneReset)
	case hal.Reported:
		next.LocalDiscr = event.Packet.MyDiscriminator
		if !next.Config.Shutdown {
			next.State = event.Packet.State
		}
	case hal.PathChanged:
		m.relocate(e, next, event.Location)
		c.Reason = cmp.Or(followDevice(e.status, next), c.Reason)
	default:
	}
	return c
}

// failedBeforeShutdown reports whether a latched event is a failure that the session had
// before we shut it down, and that we learn of only now. The machine has no use for it.
func failedBeforeShutdown(event hal.Event, s *status.Status) bool {
	failure := event.Kind == hal.Expired || event.Kind == hal.Received && event.Packet.State == wire.Down
	fromUp := len(s.History) > 0 && s.History[len(s.History)-1].From == wire.Up
	return failure && fromUp && s.State == wire.AdminDown && event.Time.Before(s.Since)
}

// tooOldToStart reports whether a packet has waited longer than it vouches for. It must not
// start a session then.
func tooOldToStart(event hal.Event, s *status.Status) bool {
	lifetime := time.Duration(event.Packet.DetectMult) * max(event.Packet.DesiredMinTx, s.Config.RX)
	return s.State != wire.Up && time.Since(event.Time) >= lifetime
}

// relocate takes in a session's new location.
func (m *Manager) relocate(e *entry, next *status.Status, location *hal.Location) {
	switch {
	case next.State == wire.Up:
		e.moves = 0
	case location.Interface != next.Location.Interface:
		e.moves = min(e.moves+1, maxMoves)
	}
	next.Location = location
	if e.phase != phaseAdopted {
		m.configure(e, e.settings.ClaimedPath(), e.claims, next)
	}
	if m.config.PortOf(location.Interface) != location.Interface {
		m.markChanged(m.peerOf(next.Path.Peer)) // the session belongs on a card
	}
	switch location.Fault {
	case hal.Stopped:
		next.Heard = false
	case hal.NoInterface, hal.LinkDown:
		next.Fail(wire.PathDown)
	case hal.Refused:
		next.Fail(wire.ForwardingPlaneReset)
	case hal.Duplicate:
		m.mergeDuplicates(next.Path.Peer)
	default:
	}
}

// commit takes a session whose machine has run the rest of the way, and makes next its status.
func (m *Manager) commit(e *entry, next *status.Status, c cause) {
	old := e.status
	now := time.Now()
	terms := e.terms(next, m.config)

	m.admit(old, next)

	// The verdict comes first, so that the memo which is programmed has it.
	next.Conclude(old, c.Change, terms, now)

	if err := m.program(e, next, c); err != nil {
		next = status.Refused(next, old, err)
		next.Conclude(old, status.Change{At: c.At, Reason: err.Error()}, terms, now)
		e.enter(phaseRefused)
	}
	m.tellPeer(e, old, next, c)

	if c.created || !next.Equal(old) {
		e.status = next
		m.recount(old, next)
		m.publish(e, next, c.Change)
		m.logChange(old, next)
	}
	e.tellClaims()
	m.scheduleReview(e, terms, now)
}

// publish shows a session's status, which is nil if it is deleted.
func (m *Manager) publish(e *entry, s *status.Status, why status.Change) {
	e.stamp = max(why.At.UnixNano(), e.stamp+1)
	m.board.publishSession(e.status.ID, Event{Change: why, New: s, Stamp: time.Unix(0, e.stamp)})
}

// program gives the HAL a session's next status.
func (m *Manager) program(e *entry, s *status.Status, c cause) error {
	if e.phase == phaseAdopted {
		return nil
	}
	if c.expiry {
		m.acknowledgeLater(e)
		return nil
	}
	var err error
	if asic, ok := m.hal.(hal.Autonomous); ok {
		err = asic.Run(e.settings.Intent(s))
	} else {
		err = m.hal.Program(e.program(s, false))
	}
	if err == nil {
		e.enter(phaseRunning)
	}
	return err
}

// tellPeer sends the packet that cannot wait for its turn, if there is one.
func (m *Manager) tellPeer(e *entry, old, next *status.Status, c cause) {
	switch {
	case e.phase != phaseRunning || next.Opaque || !e.settings.Placed(next) || !next.MaySend():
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
		c.tell(e.status.ReportFor(c.Hold()))
	}
}

// scheduleReview has the session committed again when time alone would change something.
func (m *Manager) scheduleReview(e *entry, terms status.Terms, now time.Time) {
	due := e.status.PatienceEnds(terms)
	for _, c := range e.claims {
		due = earlier(due, e.status.HoldEnds(c.Hold()))
	}
	if e.phase == phaseRefused {
		due = earlier(due, now.Add(retryTime))
	}
	if due.IsZero() {
		e.review.cancel()
		return
	}
	e.review.set(m, due.Sub(now), func() { m.recommit(e) })
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func (m *Manager) recommit(e *entry) {
	m.commit(e, new(*e.status), causeNow(""))
}

func (m *Manager) acknowledgeLater(e *entry) {
	e.enter(phaseExpired)
	m.expired = append(m.expired, e)
	if !m.acknowledge.isSet() {
		m.acknowledge.set(m, acknowledgeDelay, m.acknowledgeSome)
	}
}

// acknowledgeSome takes one turn at programming the sessions that expired.
func (m *Manager) acknowledgeSome() {
	turn := m.expired[:min(len(m.expired), sessionsInTurn)]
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
