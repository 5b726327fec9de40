// Package lag runs micro-BFD (RFC 7130): a session on each member of a LAG, and
// traffic kept off the members that fail.
//
// The store calls Configure, and the manager leaves its reports in a mailbox. One
// goroutine follows membership and verdicts. It and Configure take turns under a lock
// that the manager never waits for.
package lag

import (
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// recheck is how often steering is compared with the kernel, in which a bond or
// teamd may have picked another member without a word.
const recheck = time.Second

// A Kernel has links, and steers LAGs as package platform does.
type Kernel interface {
	Links() iter.Seq[platform.Link]
	Steer(lag platform.Link, avoid, use []platform.Link) error
	Diverted(member int) bool
	Readmit(member int) error
	Undivert(member int) error
}

// Linux is the real Kernel.
type Linux struct{ *platform.Network }

// Steer implements Kernel.
func (Linux) Steer(lag platform.Link, avoid, use []platform.Link) error {
	return platform.Steer(lag, avoid, use)
}

// Diverted implements Kernel.
func (Linux) Diverted(member int) bool { return platform.Diverted(member) }

// Readmit implements Kernel.
func (Linux) Readmit(member int) error { return platform.Readmit(member) }

// Undivert implements Kernel.
func (Linux) Undivert(member int) error { return platform.Undivert(member) }

// LAGs holds the micro-BFD sessions.
type LAGs struct {
	kernel  Kernel
	log     *slog.Logger
	record  func(...*journal.Record)
	claims  *manager.Claims[hal.Path]
	reports *manager.Mailbox[hal.Path]

	wake    chan struct{}
	done    chan struct{}
	running sync.WaitGroup

	mu        sync.Mutex
	entries   []*config.Entry
	sessions  map[hal.Path]*session
	avoided   map[int]bool // by the member's index; nil until the first Configure
	steered   map[int]bool // the members that are, or may have been, avoided
	complaint string
}

// New returns an empty set, which leaves the kernel alone until it is configured.
func New(m *manager.Manager, kernel Kernel, record func(...*journal.Record), log *slog.Logger) *LAGs {
	l := &LAGs{
		kernel:  kernel,
		log:     log,
		record:  record,
		steered: map[int]bool{},
		reports: manager.NewMailbox[hal.Path](),
		wake:    make(chan struct{}, 1),
		done:    make(chan struct{}),
	}
	l.claims = manager.NewClaims(m, l.reports.Put)
	l.running.Go(l.run)
	return l
}

// Configure claims a session for each member of each configured LAG.
func (l *LAGs) Configure(c *config.Config) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.avoided == nil {
		l.avoided = l.leftByLastAgent()
	}
	l.entries = slices.DeleteFunc(slices.Clone(c.Sessions), func(e *config.Entry) bool { return !c.Micro(e) })
	l.reconcileLocked()
	l.HostChanged() // which starts the rechecks
}

func (l *LAGs) leftByLastAgent() map[int]bool {
	avoided := map[int]bool{}
	for link := range l.kernel.Links() {
		if link.Ethernet && l.kernel.Diverted(link.Index) {
			avoided[link.Index] = true
		}
	}
	return avoided
}

// HostChanged says that a link has changed.
func (l *LAGs) HostChanged() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *LAGs) run() {
	var tick <-chan time.Time // nil while there is no LAG to look after
	for {
		select {
		case <-l.done:
			return
		case <-l.wake:
		case <-l.reports.Ready():
		case <-tick:
		}
		tick = nil
		l.mu.Lock()
		if len(l.entries)+len(l.avoided)+len(l.steered) > 0 {
			l.reconcileLocked()
			tick = time.After(recheck)
		}
		l.mu.Unlock()
	}
}

func (l *LAGs) reconcileLocked() {
	for path, report := range l.reports.Take() {
		if s := l.sessions[path]; s != nil {
			s.verdict = report.Verdict
			s.standing = report.Standing
		}
	}
	links := slices.Collect(l.kernel.Links())
	claimErr := l.claimLocked(links)
	steerErr := l.steerLocked(links)
	l.complainLocked(errors.Join(claimErr, steerErr))
}

// claimLocked gives each member of each configured LAG its session.
func (l *LAGs) claimLocked(links []platform.Link) error {
	byName := map[string]platform.Link{}
	members := map[int][]platform.Link{}
	for _, link := range links {
		for _, name := range link.Names() {
			byName[name] = link
		}
		members[link.Master] = append(members[link.Master], link)
	}
	watched := map[int]bool{} // the LAGs and the members that have had sessions so far
	for _, s := range l.sessions {
		watched[s.lag.Index] = true
		watched[s.member.Index] = true
	}

	var errs []error
	sessions := map[hal.Path]*session{}
	wanted := map[hal.Path]plan.Request{}
	changed := false
	for _, e := range l.entries {
		lag := byName[e.Path.Interface]
		if lag.Kind != "bond" && lag.Kind != "team" {
			errs = append(errs, fmt.Errorf("there is no bond or team %s, so session %s has no members",
				e.Path.Interface, e.Name))
			continue
		}
		for _, member := range members[lag.Index] {
			own := *e
			own.Path.Member = member.Name
			s := l.sessions[own.Path]
			if s == nil {
				joined := watched[lag.Index] && !watched[member.Index]
				s = &session{wasAvoided: l.avoided[member.Index], joined: joined}
			}
			changed = changed || s.entry != e
			s.entry = e
			s.lag = lag
			s.member = member
			sessions[own.Path] = s
			wanted[own.Path] = plan.Request{Client: status.Client{Name: "lag"}, Origin: plan.Static, Entry: &own}
		}
	}
	if changed || !maps.Equal(sessions, l.sessions) {
		l.claims.Replace(wanted)
	}
	l.sessions = sessions
	return errors.Join(errs...)
}

func (l *LAGs) complainLocked(err error) {
	if err == nil {
		l.complaint = ""
		return
	}
	if err.Error() != l.complaint {
		l.complaint = err.Error()
		l.log.Warn("micro-BFD cannot do all of its work", "error", err)
	}
}

// Problem returns why some LAG is not looked after, or nil.
func (l *LAGs) Problem() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.complaint == "" {
		return nil
	}
	return errors.New(l.complaint)
}

// Close ends the set. Steering is undone unless keep is set.
func (l *LAGs) Close(keep bool) {
	close(l.done)
	l.running.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	if !keep {
		l.sessions = nil
		l.complainLocked(l.steerLocked(slices.Collect(l.kernel.Links())))
	}
}

// Cleanup undoes the steering that a dead agent left.
func Cleanup(kernel Kernel) error {
	var errs []error
	for link := range kernel.Links() {
		errs = append(errs, kernel.Undivert(link.Index))
	}
	return errors.Join(errs...)
}
