package manager

// This file keeps backends from being given more packets than their clocks can do.
//
// A session that comes Up, or is configured to be faster, speeds up only if its backend has room. Else it
// waits on slow timers. The room is worked out from the backend's load, which is read only while there is
// need. What is admitted at most doubles between two readings, so no guess is far off.

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A rate is packets sent and received in 1,000 s.
type rate int64

const (
	// freeRate is taken to fit any backend. It is that of 50 sessions at 10 ms.
	freeRate rate = 10_000 * 1000
	// fullLoad is the most that sessions are admitted up to. The rest is for moments when the machine is slower.
	fullLoad = 0.9
	// Below tellingLoad a reading says too little of what a packet costs. From there on the cost is
	// remembered, and each reading keeps at least growingTrust of it.
	tellingLoad  = 0.4
	growingTrust = 0.98
	// A backend whose load is about to pass overload, or whose packets leave late, has its rate cut to afterShedding.
	overload      = 0.97
	afterShedding = 0.7
	// loadDelay is the time in which a change has shown in a backend's load.
	loadDelay = 500 * time.Millisecond
	// calmReadings is how many are taken after a rate has last grown. An overload takes a second to show.
	calmReadings = 4
	// While more sessions than manyChanges come or change state between two readings, half of the room is kept
	// back. More may follow, which take room even on slow timers, and the agent's own work is in the clock's way.
	manyChanges = 1000
)

var slowTimers = session.Timers{TX: session.SlowTX, RX: session.SlowTX}

// A clock is what admission knows of one backend: the rate that it carries, and the rate that it may.
type clock struct {
	rate, limit rate
	settled     rate    // the rate when the wait for the next reading began
	waiting     int     // sessions that are restrained
	cost        float64 // the load of one unit of rate
	unmetered   bool
}

type admission struct {
	clocks               map[string]*clock // by backend, which is "" until a session is located
	readingsLeft         int
	changes, lastChanges int  // since the last reading, and before it
	active               bool // a reading is due, or being acted on
	next                 alarm
}

func rateAt(t session.Timers, s *status.Status) rate {
	if s.Opaque || t.TX == 0 || t.RX == 0 {
		return 0
	}
	packets := rate(1000*time.Second/t.TX + 1000*time.Second/t.RX)
	if s.AuthType != wire.NoAuth {
		return 2 * packets
	}
	return packets
}

func rateOf(s *status.Status) rate {
	if s.State != wire.Up {
		return rateAt(slowTimers, s)
	}
	return rateAt(s.Advertised, s)
}

func (a *admission) clockOf(s *status.Status) *clock {
	if a.clocks[s.Clock()] == nil {
		a.clocks[s.Clock()] = &clock{limit: freeRate}
	}
	return a.clocks[s.Clock()]
}

// count enters a session into its clock with 1, and takes it out with -1.
func (a *admission) count(s *status.Status, sign int) {
	c := a.clockOf(s)
	c.rate += rate(sign) * rateOf(s)
	if s.Restrained() {
		c.waiting += sign
	}
}

// hasRoom reports whether a session's backend can take more.
func (m *Manager) hasRoom(s *status.Status, more rate) bool {
	c := m.admission.clockOf(s)
	limit := c.limit
	if max(m.admission.changes, m.admission.lastChanges, len(m.changed)) > manyChanges {
		limit /= 2
	}
	if s.Clock() != "" {
		return c.unmetered || c.rate+more <= max(limit, freeRate)
	}
	for _, other := range m.admission.clocks {
		more += other.rate
	}
	return more <= freeRate
}

// admit takes back a speed-up that the machine has just begun, unless there is room for it.
func (m *Manager) admit(old, next *status.Status) {
	hasNewTimers := next.State == wire.Up && (old.State != wire.Up || next.Advertised != old.Advertised)
	if !hasNewTimers {
		return
	}
	floor := old.Advertised
	if old.State != wire.Up {
		floor = slowTimers
	}
	more := rateAt(next.Advertised, next) - rateAt(floor, next)
	if more > 0 && !m.hasRoom(next, more) {
		next.Restrain(&old.Machine, floor)
	}
}

// recount follows a session from one status to the next. Either is nil if it comes or goes.
func (m *Manager) recount(old, next *status.Status) {
	a := &m.admission
	if old != nil {
		a.count(old, -1)
	}
	if next == nil {
		return
	}
	a.count(next, 1)
	if a.active && (old == nil || old.State != next.State) {
		a.changes++
	}
	grew := old == nil || rateOf(next) > rateOf(old) || next.Clock() != old.Clock() ||
		next.TxInterval() < old.TxInterval() || next.RxInterval() < old.RxInterval()
	c := a.clockOf(next)
	if grew && c.rate > freeRate && !c.unmetered || next.Restrained() {
		a.readingsLeft = calmReadings
	}
	if !a.active && a.readingsLeft > 0 {
		m.readLoadsSoon()
	}
}

// readLoadsSoon asks beside the loop, since a card may be slow to answer.
func (m *Manager) readLoadsSoon() {
	a := &m.admission
	a.active = true
	for _, c := range a.clocks {
		c.settled = c.rate
	}
	a.next.set(m, loadDelay, func() {
		go func() {
			usages := m.hal.Usage()
			m.post(func() { m.takeLoads(usages) })
		}()
	})
}

func (m *Manager) takeLoads(usages []hal.Usage) {
	a := &m.admission
	a.readingsLeft--
	a.lastChanges = a.changes
	a.changes = 0
	var changes []floorChange
	for name, c := range a.clocks {
		if c.waiting > 0 {
			a.readingsLeft = max(a.readingsLeft, 1)
		}
		i := slices.IndexFunc(usages, func(u hal.Usage) bool { return u.Name == name })
		if i < 0 || usages[i].Problem != "" && !usages[i].Load.Measured {
			continue // it has no sessions, or is out of reach
		}
		load := usages[i].Load
		c.unmetered = !load.Measured
		c.takeLoad(load)
		switch {
		case load.Late || float64(c.rate)*c.cost > overload:
			changes = append(changes, m.toShed(c)...)
		case c.waiting > 0:
			changes = append(changes, m.toSpeedUp(c)...)
		}
	}
	m.changeFloors(changes)
}

// takeLoad works out the limit. It holds on through a time of little work, so that sessions which
// have failed together are soon fast again.
func (c *clock) takeLoad(load hal.Load) {
	known := max(1, min(c.settled, c.rate))
	step := float64(2*known + freeRate)
	cost := load.Share / float64(known)
	if load.Share < tellingLoad {
		c.cost = 0
		c.limit = max(c.limit, rate(min(step, fullLoad/cost)))
		return
	}
	cost = max(cost, c.cost*growingTrust)
	c.limit = rate(min(step, fullLoad/cost))
	if wasSteady := max(c.settled, c.rate) <= known+known/20; wasSteady {
		c.cost = cost
	}
}

// A floorChange slows a session down, or with a floor of zero lets it speed up.
type floorChange struct {
	entry *entry
	floor session.Timers
}

// upOn returns the sessions of a clock that are Up and fit a test, those that have been Up longest first.
func (m *Manager) upOn(c *clock, fits func(*status.Status) bool) (all []*entry) {
	for _, e := range m.entries {
		if e.phase == phaseRunning && e.status.State == wire.Up && fits(e.status) &&
			m.admission.clockOf(e.status) == c {
			all = append(all, e)
		}
	}
	slices.SortFunc(all, func(a, b *entry) int { return a.status.Since.Compare(b.status.Since) })
	return all
}

func (m *Manager) toSpeedUp(c *clock) (changes []floorChange) {
	if !c.unmetered && c.rate > max(c.limit-c.limit/100, freeRate) {
		return nil // what is left is not worth the search
	}
	var planned rate
	needs := func(s *status.Status) rate { return rateAt(s.Config.Timers, s) - rateOf(s) }
	mayFit := func(s *status.Status) bool { return s.Restrained() && m.hasRoom(s, needs(s)) }
	for _, e := range m.upOn(c, mayFit) {
		more := needs(e.status)
		if m.hasRoom(e.status, planned+more) {
			planned += more
			changes = append(changes, floorChange{entry: e})
		}
	}
	return changes
}

// toShed picks the sessions that came Up last.
func (m *Manager) toShed(c *clock) (changes []floorChange) {
	c.limit = max(freeRate, rate(float64(c.rate)*afterShedding))
	excess := c.rate - c.limit
	isFast := func(s *status.Status) bool { return s.Advertised.AtLeast(slowTimers) != s.Advertised }
	for _, e := range slices.Backward(m.upOn(c, isFast)) {
		if excess <= 0 {
			break
		}
		excess -= rateOf(e.status) - rateAt(e.status.Advertised.AtLeast(slowTimers), e.status)
		changes = append(changes, floorChange{e, slowTimers})
	}
	return changes
}

// changeFloors makes the changes in turns, so that no failure waits for them all.
func (m *Manager) changeFloors(changes []floorChange) {
	a := &m.admission
	turn := changes[:min(len(changes), sessionsInTurn)]
	for _, change := range turn {
		if e := change.entry; e.phase == phaseRunning {
			next := *e.status
			next.SetFloor(change.floor)
			m.commit(e, &next, causeNow(""))
		}
	}
	switch {
	case len(turn) < len(changes):
		a.next.set(m, time.Millisecond, func() { m.changeFloors(changes[len(turn):]) })
	case a.readingsLeft > 0:
		m.readLoadsSoon()
	default:
		a.active = false
	}
}
