// Package lag runs micro-BFD (RFC 7130): a session on each member of a LAG, and
// traffic kept off the members that fail.
//
// The store calls Configure. One goroutine follows membership and verdicts, and
// the two take turns under a lock that the manager never waits for.
package lag

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// recheck is how often steering is compared with the kernel, in which a bond or
// teamd may have picked another member without a word.
const recheck = time.Second

type session struct {
	entry   *config.Entry // the configured one that it was made from
	claim   *manager.Claim
	verdict atomic.Uint32
	// joined is set for a member that came after micro-BFD was on. It has to
	// prove itself first. The others are trusted until they fail.
	joined bool
}

// judge returns the verdict that steering goes by.
func (s *session) judge() manager.Verdict {
	verdict := manager.Verdict(s.verdict.Load())
	if verdict == manager.Undecided && s.joined {
		return manager.Failed
	}
	return verdict
}

// LAGs holds the micro-BFD sessions.
type LAGs struct {
	manager *manager.Manager
	network *platform.Network
	log     *slog.Logger

	wake    chan struct{}
	done    chan struct{}
	running sync.WaitGroup

	mu        sync.Mutex
	entries   []*config.Entry
	sessions  map[hal.Path]*session
	avoided   map[int]bool // by the member's index
	complaint string
}

// New returns an empty set, which leaves the kernel alone until it is configured.
func New(m *manager.Manager, network *platform.Network, log *slog.Logger) *LAGs {
	l := &LAGs{manager: m, network: network, log: log, wake: make(chan struct{}, 1), done: make(chan struct{})}
	watcher := network.Watch()
	l.running.Go(func() { l.run(watcher) })
	return l
}

// Configure claims a session for each member of each configured LAG.
func (l *LAGs) Configure(c *config.Config) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.avoided == nil { // what an earlier agent left
		l.avoided = map[int]bool{}
		for link := range l.network.Links() {
			if link.Ethernet && platform.Diverted(link.Index) {
				l.avoided[link.Index] = true
			}
		}
	}
	l.entries = slices.DeleteFunc(slices.Clone(c.Sessions), func(e *config.Entry) bool { return !c.Micro(e) })
	l.reconcile()
}

func (l *LAGs) run(watcher *platform.Watcher) {
	defer watcher.Close()
	for tick := time.Tick(recheck); ; {
		select {
		case <-l.done:
			return
		case <-l.wake:
		case <-tick:
		case <-watcher.Ready():
			if !watcher.Take().Links {
				continue
			}
		}
		l.mu.Lock()
		if len(l.entries)+len(l.avoided) > 0 {
			l.reconcile()
		}
		l.mu.Unlock()
	}
}

func (l *LAGs) reconcile() {
	members := map[int][]platform.Link{}
	for link := range l.network.Links() {
		if link.Master != 0 {
			members[link.Master] = append(members[link.Master], link)
		}
	}
	var errs []error
	previous := l.sessions
	l.sessions = map[hal.Path]*session{}
	verdicts := map[platform.Link]map[platform.Link][]manager.Verdict{}
	for _, e := range l.entries {
		lag, _ := l.network.LinkByName(e.Path.Interface)
		if lag.Kind != "bond" && lag.Kind != "team" {
			errs = append(errs, errors.New("there is no bond or team "+e.Path.Interface+", so session "+e.Name+" has no members"))
			continue
		}
		if verdicts[lag] == nil {
			verdicts[lag] = map[platform.Link][]manager.Verdict{}
		}
		running := false
		for _, s := range previous {
			running = running || s.entry.Name == e.Name
		}
		for _, member := range members[lag.Index] {
			s, err := l.hold(e, member.Name, previous, running || l.avoided[member.Index])
			if errs = append(errs, err); err == nil {
				verdicts[lag][member] = append(verdicts[lag][member], s.judge())
			}
		}
	}
	for _, s := range previous {
		s.claim.Release(0)
	}
	l.complain(errors.Join(append(errs, l.steer(verdicts))...))
}

// hold keeps or makes a member's session, and takes it out of previous.
func (l *LAGs) hold(e *config.Entry, member string, previous map[hal.Path]*session, joined bool) (s *session, err error) {
	own := *e
	own.Path.Member = member
	if s = previous[own.Path]; s == nil {
		s = &session{joined: joined}
		s.claim, err = l.manager.Claim(manager.Request{
			Client: manager.Client{Name: "lag"}, Origin: manager.Static, Entry: &own,
			Notify: func(_ *manager.Status, verdict manager.Verdict) {
				if s.verdict.Swap(uint32(verdict)) != uint32(verdict) {
					select {
					case l.wake <- struct{}{}:
					default:
					}
				}
			},
		})
	} else if s.entry != e {
		s.claim.Update(&own)
	}
	if err == nil {
		s.entry, l.sessions[own.Path] = e, s
		delete(previous, own.Path)
	}
	return s, err
}

// steer keeps traffic off each member that has a failed session (RFC 7130 §3).
// If that is all of them it avoids none, so that turning micro-BFD on at one end
// first stops nothing (Appendix A).
func (l *LAGs) steer(verdicts map[platform.Link]map[platform.Link][]manager.Verdict) (err error) {
	avoided := map[int]bool{}
	for lag, members := range verdicts {
		var avoid, use, unproven []platform.Link
		for member, all := range members {
			switch {
			case slices.Contains(all, manager.Failed):
				avoid = append(avoid, member)
			case slices.Contains(all, manager.Usable):
				use = append(use, member)
			case member.Carrier:
				unproven = append(unproven, member)
			}
		}
		if len(use) == 0 && len(avoid) > 0 {
			use = unproven
		}
		if len(use) == 0 {
			continue
		}
		slices.SortFunc(use, func(a, b platform.Link) int { return cmp.Compare(a.Index, b.Index) })
		err = errors.Join(err, platform.Steer(lag, avoid, use))
		for _, member := range avoid {
			if avoided[member.Index] = true; !l.avoided[member.Index] {
				l.log.Info("traffic avoids a LAG member", "interface", lag.Name, "member", member.Name)
			}
		}
	}
	for index := range l.avoided {
		if member, ok := l.network.Link(index); ok && !avoided[index] {
			l.log.Info("a LAG member is no longer avoided", "member", member.Name)
			err = errors.Join(err, platform.Undivert(index))
		}
	}
	l.avoided = avoided
	return err
}

func (l *LAGs) complain(err error) {
	switch {
	case err == nil || errors.Is(err, manager.ErrClosed):
		l.complaint = ""
	case err.Error() != l.complaint:
		l.complaint = err.Error()
		l.log.Warn("micro-BFD cannot do all of its work", "error", err)
	}
}

// Close ends the set. Steering is undone unless keep is set.
func (l *LAGs) Close(keep bool) {
	close(l.done)
	l.running.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	if !keep {
		l.complain(l.steer(nil))
	}
}

// Cleanup undoes the steering that a dead agent left.
func Cleanup(network *platform.Network) (err error) {
	for link := range network.Links() {
		err = errors.Join(err, platform.Undivert(link.Index))
	}
	return err
}
