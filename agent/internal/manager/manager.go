// Package manager is the one owner of all sessions.
//
// Clients say what they want as claims (claims.go). Package plan works out which sessions
// those call for, and reconcile.go applies the difference. What then happens to a session
// reads from top to bottom in journey.go: event, machine, verdict, program, followers.
//
// One goroutine, the loop, owns all of that and makes every call that changes the
// HAL. Other goroutines post tasks to it. The manager's lock guards only what
// readers see (view.go), so no reader waits for the HAL or for the loop.
package manager

import (
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/numbers"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// ErrClosed is returned once the agent is stopping.
var ErrClosed = errors.New("the agent is stopping")

// maxTasks is how many tasks may wait for the loop. Whoever posts more waits.
const maxTasks = 256

// A Manager owns the sessions.
type Manager struct {
	hal   hal.HAL
	log   *slog.Logger
	tasks chan func()
	done  chan struct{} // closed when the loop has ended
	board board

	// The rest belongs to the loop.
	events  <-chan hal.Event // nil until Start, so that every follower is there to hear them
	stopped bool
	written *config.Config // as it was given
	config  *config.Config // that, with its interfaces also under their real names
	host    plan.Chassis
	entries map[wire.Discriminator]*entry // those that are leaving too
	peers   map[netip.Addr]*peer
	ids     numbers.Discriminators
	ports   numbers.Ports
	// idsExhausted spares the search for goodbyes to cut short, until one could succeed again.
	idsExhausted bool

	lastDemand *status.Demand // for the next session to share
	blank      status.Status  // has the Location and the Demand that new sessions start with

	changed     []*peer  // whose sessions have to be worked out again
	openChanges int      // while there is one, the claims are incomplete and changed waits
	waiters     []func() // to be called once changed is empty

	hostDependent map[*peer]struct{} // whose claims the host may group in another way
	unserved      map[*peer]error    // with a claim that has no session, and why
	retry         alarm

	duplicates map[netip.Addr]struct{} // peers that wait for the end of mergePause
	mergePause alarm

	expired     []*entry // in phaseExpired, oldest first
	acknowledge alarm

	admission   admission
	unsolicited unsolicited
	remembered  map[netip.Addr][]status.Remembered
	forget      alarm
	warnedAt    time.Time
}

// New returns a manager that has adopted the HAL's survivors. Make the claims of
// the configuration, and then call Start.
func New(h hal.HAL, c *config.Config, log *slog.Logger) *Manager {
	m := &Manager{
		hal:           h,
		log:           log,
		tasks:         make(chan func(), maxTasks),
		done:          make(chan struct{}),
		written:       c,
		config:        c,
		host:          plan.NewChassis(plan.UnknownHost{}, c, plan.Chassis{}),
		entries:       map[wire.Discriminator]*entry{},
		peers:         map[netip.Addr]*peer{},
		blank:         status.Status{Location: &hal.Location{}, Demand: &status.Demand{}},
		lastDemand:    &status.Demand{},
		openChanges:   1, // until Start
		hostDependent: map[*peer]struct{}{},
		unserved:      map[*peer]error{},
		duplicates:    map[netip.Addr]struct{}{},
		admission:     admission{clocks: map[string]*clock{}},
		remembered:    map[netip.Addr][]status.Remembered{},
	}
	m.board.init(c)
	m.unsolicited.init(m)
	m.adoptSurvivors()
	go m.loop()
	return m
}

// loop takes events, tasks and changed peers by turns. So a large reload holds up no failure,
// and a storm of failures no reload.
func (m *Manager) loop() {
	defer close(m.done)
	always := make(chan struct{})
	close(always)
	for !m.stopped {
		var work <-chan struct{}
		if m.hasWork() {
			work = always
		}
		select {
		case event := <-m.events:
			m.takeEvent(event)
		case task := <-m.tasks:
			task()
		case <-work:
			m.work()
		}
	}
}

func (m *Manager) hasWork() bool {
	return !m.stopped && m.openChanges == 0 && len(m.changed)+len(m.waiters) > 0
}

// work reconciles one peer. The tasks that wait come first, since they may change it again.
func (m *Manager) work() {
	for waiting := len(m.tasks); waiting > 0 && m.hasWork(); waiting-- {
		task := <-m.tasks
		task()
	}
	if m.hasWork() {
		m.reconcileNext()
	}
}

func (m *Manager) takeEvent(event hal.Event) {
	switch event.Kind {
	case hal.Unmatched:
		m.unsolicited.consider(event)
	case hal.Found:
		m.adoptLate(*event.Survivor)
	default:
		m.handle(event)
	}
}

// post has the loop run task, unless it ends first. The loop itself must not post.
func (m *Manager) post(task func()) {
	select {
	case m.tasks <- task:
	case <-m.done:
	}
}

// await posts a task, and waits until that has called finish or the loop has ended.
func (m *Manager) await(task func(finish func())) {
	finished := make(chan struct{})
	m.post(func() {
		task(func() { close(finished) })
	})
	select {
	case <-finished:
	case <-m.done:
	}
}

// Ping returns unless the loop is stuck.
func (m *Manager) Ping() {
	m.await(func(finish func()) { finish() })
}

// Start says that the configuration has made its claims. When it returns their
// sessions run, and the survivors that nobody claimed are deleted.
func (m *Manager) Start() {
	m.post(func() {
		m.events = m.hal.Events()
		m.unsolicited.start()
	})
	m.closeChange()
}

// Atomically makes one change of all that change does to claims and to the
// configuration, so that no session follows a state in between. Once the manager has
// started, it returns when the change is in effect.
func (m *Manager) Atomically(change func()) {
	m.post(func() { m.openChanges++ })
	change()
	m.closeChange()
}

func (m *Manager) closeChange() {
	m.await(func(finish func()) {
		m.openChanges--
		if m.openChanges > 0 {
			finish()
			return
		}
		m.waiters = append(m.waiters, finish)
	})
}

// Configure takes new defaults and interface settings.
func (m *Manager) Configure(c *config.Config) {
	m.post(func() {
		if c != m.written {
			renames := c.RenamedSince(m.written)
			m.written = c
			m.renameCards(renames)
			m.takeConfig(c.WithRealNames(m.host.RealName))
		}
	})
}

func (m *Manager) takeConfig(c *config.Config) {
	m.config = c
	m.host = plan.NewChassis(m.host.Host, c, m.host)
	m.idsExhausted = false
	m.unsolicited.dropDisallowed()
	for _, p := range m.peers {
		m.markChanged(p)
	}
	m.waiters = append(m.waiters, func() { m.board.publishConfig(c) })
}

// SetHost says what the host looks like. Call it again whenever that changes.
func (m *Manager) SetHost(host plan.Host) {
	m.post(func() {
		m.host = plan.NewChassis(host, m.config, m.host)
		c := m.written.WithRealNames(host.RealName)
		if !c.HasNamesOf(m.config) {
			m.takeConfig(c)
		}
		for p := range m.hostDependent {
			m.markChanged(p)
		}
	})
}

// Stop ends the manager, and has sessions tell their peers AdminDown. In a
// handover, those that can outlive the agent are left as they are. Clients are told
// nothing more, and View keeps the state from before.
func (m *Manager) Stop(handover bool) {
	m.post(func() {
		deadline := time.Now().Add(stopBudget)
		for _, e := range m.entries {
			staysBehind := handover && e.outlivesAgent()
			if e.phase != phaseLeaving && !staysBehind {
				m.sayGoodbye(e)
			}
		}
		m.finishAllGoodbyes(deadline)
		m.stopped = true
		m.board.close()
	})
	<-m.done
}

// Counters reads the HAL's counters of sessions, by Status.ID.
func (m *Manager) Counters(sessions ...*status.Status) map[wire.Discriminator]hal.Counters {
	ids := make([]wire.Discriminator, len(sessions))
	for i, s := range sessions {
		ids[i] = s.ID
	}
	return m.hal.Counters(ids)
}

// Usage describes the HAL's backends.
func (m *Manager) Usage() []hal.Usage { return m.hal.Usage() }
