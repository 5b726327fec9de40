package manager

import (
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session that goes from Up to AdminDown says so only once a second after that, which is
// later than its peer's detection time. So it repeats the news at once, or one lost packet
// would turn it into a failure. The repeats are those of hal.DismissAll, which would hold up the
// loop, and ends sessions that here go on.
const (
	goodbyeRepeats    = 2
	longestGoodbyeGap = 20 * time.Millisecond
	// stopBudget is how long a manager that stops goes on repeating, however many sessions it has.
	stopBudget = 700 * time.Millisecond
)

// A goodbye is an AdminDown that has yet to be repeated.
type goodbye struct {
	packet  wire.Packet
	gap     time.Duration
	repeats int // that are left
	alarm   alarm
}

// sayGoodbye tells the peer AdminDown, and reports whether one may be listening.
func (m *Manager) sayGoodbye(e *entry) (heard bool) {
	neverRan := e.status.Stale() && !e.status.Heard // it has only waited for its backend
	if e.status.Opaque || e.phase == phaseRefused || neverRan || e.endsInSilence() {
		return false
	}
	last := *e.status
	last.Config.Shutdown = true
	last.Configure(last.Config)
	err := m.hal.Program(e.program(&last, true))
	if err != nil || !e.settings.Placed(&last) || !last.MaySend() {
		return false
	}
	m.sendAdminDown(e, e.status, last.Packet())
	return last.Heard
}

// sendAdminDown sends the packet with which a session leaves its old state. If the peer may
// be running its detection timer, repeats follow.
func (m *Manager) sendAdminDown(e *entry, old *status.Status, packet wire.Packet) {
	m.send(packet)
	if old.State != wire.Up && old.State != wire.Init {
		return
	}
	// The last periodic packet is at most one interval old, so both repeats are in time with
	// any multiplier above 1.
	gap := min(old.Effective.TX/4, longestGoodbyeGap)
	e.goodbye = &goodbye{packet: packet, gap: gap, repeats: goodbyeRepeats}
	m.repeatGoodbyeLater(e)
}

func (m *Manager) repeatGoodbyeLater(e *entry) {
	if e.goodbye == nil {
		return
	}
	e.goodbye.alarm.set(m, e.goodbye.gap, func() {
		m.repeatGoodbye(e)
		m.repeatGoodbyeLater(e)
	})
}

func (m *Manager) repeatGoodbye(e *entry) {
	m.send(e.goodbye.packet)
	e.goodbye.repeats--
	if e.goodbye.repeats == 0 {
		e.dropGoodbye()
	}
}

func (e *entry) dropGoodbye() {
	if e.goodbye != nil {
		e.goodbye.alarm.cancel()
		e.goodbye = nil
	}
}

// finishGoodbye sends the repeats that are left now, because the session is about to go or
// to say something else.
func (m *Manager) finishGoodbye(e *entry) {
	for e.goodbye != nil {
		m.repeatGoodbye(e)
	}
}

// finishAllGoodbyes is the loop's last work, so it can afford to sleep between the repeats.
func (m *Manager) finishAllGoodbyes(deadline time.Time) {
	for range goodbyeRepeats {
		var pending []*entry
		gap := longestGoodbyeGap
		for _, e := range m.entries {
			if e.goodbye != nil {
				pending = append(pending, e)
				gap = min(gap, e.goodbye.gap)
			}
		}
		if len(pending) == 0 {
			return
		}
		time.Sleep(gap)
		for _, e := range pending {
			if time.Now().After(deadline) {
				return
			}
			m.repeatGoodbye(e)
		}
	}
}
