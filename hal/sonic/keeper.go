package sonic

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	fullPassInterval = time.Second
	// settleTime lets the agent answer a new location, with the timers of the
	// interface that was found, before anything is created.
	settleTime = 50 * time.Millisecond
)

// The keeper makes Redis hold what is requested. It belongs to one goroutine.
type keeper struct {
	*backend
	graceEnds time.Time
	sessions  map[wire.Discriminator]*session
	byKey     map[key]*session
	// awaited has the keys of an earlier agent's sessions, during the grace time.
	awaited map[key]bool
	// inherited has the same keys with their marks, for as long as those sessions run.
	inherited map[key]string
	// findsNextHops is set once orchagent has made a session that is byNextHop.
	findsNextHops bool
	again         map[key]bool // to look at in a moment
	intruded      map[key]bool // that another program has set, since the last pass
	restarts      coldRestarts
	isPort        func(paths.Route) bool
}

func newKeeper(b *backend, grace time.Duration) *keeper {
	return &keeper{
		backend:   b,
		graceEnds: time.Now().Add(grace),
		sessions:  map[wire.Discriminator]*session{},
		byKey:     map[key]*session{},
		inherited: map[key]string{},
		again:     map[key]bool{},
		intruded:  map[key]bool{},
		isPort:    b.isPort,
	}
}

func (k *keeper) run(ctx context.Context, resolved <-chan hal.Event) {
	full := time.Tick(fullPassInterval)
	var soon <-chan time.Time
	for {
		all := k.awaited == nil
		keys := map[key]bool{}
		select {
		case <-ctx.Done():
			return
		case <-resolved: // Install has told us
			continue
		case <-k.wake:
		case <-soon:
			keys = k.again
			k.again = map[key]bool{}
			soon = nil
		case <-full:
			all = true
		}
		k.takeChanges(keys)
		k.pass(ctx, keys, all)
		if len(k.again) > 0 && soon == nil {
			soon = time.After(settleTime)
		}
	}
}

// takeChanges brings the sessions up to date, and adds the keys concerned.
func (k *keeper) takeChanges(keys map[key]bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.Copy(keys, k.touched)
	clear(k.touched)
	maps.Copy(keys, k.setByOthers)
	k.intruded = maps.Clone(k.setByOthers)
	// Sessions go before others come, which may need their keys.
	for id := range k.changed {
		if s := k.sessions[id]; s != nil && k.requests[id].ID == 0 {
			delete(k.sessions, id)
			k.release(s, s.key, keys)
		}
	}
	for id := range k.changed {
		if r := k.requests[id]; r.ID != 0 {
			s := cmp.Or(k.sessions[id], &session{})
			k.sessions[id] = s
			s.request = r
			k.assign(s, keys)
		}
	}
	clear(k.changed)
}

// assign gives a session its key and fields, and adds the keys concerned.
func (k *keeper) assign(s *session, keys map[key]bool) {
	old := s.key
	oldFields := s.fields
	s.describe(k.tieOf(s))
	if s.fields != oldFields {
		s.settledAt = time.Now().Add(settleTime)
	}
	if old != s.key {
		s.progress = progress{}
		s.hadEntry = false
		k.release(s, old, keys)
	}
	keys[s.key] = true
	if s.key != "" {
		k.byKey[s.key] = cmp.Or(k.byKey[s.key], s)
	}
}

func (k *keeper) release(s *session, old key, keys map[key]bool) {
	keys[old] = true
	if k.byKey[old] == s {
		delete(k.byKey, old)
	}
}

// tieOf returns how a session has to be tied to its interface, which some ASICs refuse.
func (k *keeper) tieOf(s *session) tie {
	isPort := k.isPort(s.route)
	// One that runs so stays so, since another request would flap it.
	running := k.inherited[s.tiedKey()]
	if s.shown && s.key == s.tiedKey() {
		running = s.fields
	}
	rival := k.byKey[s.routedKey()]
	sharesPeer := rival != nil && rival != s && rival.route.Interface != s.route.Interface && s.Path.Interface != ""
	linkLocal := s.Path.Peer.IsLinkLocalUnicast()
	mustBeTied := linkLocal && s.Path.Peer.Is6() || isPort && (linkLocal || sharesPeer)
	hasMAC := strings.Contains(running, macKey)
	switch {
	case s.Path.Multihop || running == "" && !mustBeTied:
		return byRoutes
	case !isPort:
		return byNextHop
	case s.needsMAC, hasMAC && strings.HasSuffix(running, s.macField()), hasMAC && s.route.Fault != hal.NoFault:
		return byMAC
	case running != "", k.findsNextHops, s.isByNextHop():
		return byNextHop // if its peer's MAC has changed, it has to be made again in any case
	}
	return byMAC // which every orchagent takes
}

func (k *keeper) pass(ctx context.Context, keys map[key]bool, all bool) {
	_, pathless := keys[""]
	observations, err := k.look(ctx, keys, all)
	var p ports
	if err == nil {
		p, err = k.db.lookAtPorts(ctx)
	}
	if err == nil {
		k.watchForColdRestart(observations, p)
		var writes []command
		for key, seen := range observations {
			writes = append(writes, k.reconcile(key, seen)...)
		}
		err = k.db.appl.write(ctx, writes)
	}
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		k.forgetIntrusions()
	}
	k.setProblem(err)
	if err != nil || pathless || all {
		for _, s := range k.sessions {
			if err != nil || k.byKey[s.key] != s {
				k.raiseChanges(ctx, s, observation{state: wire.Down}, err)
			}
		}
	}
	for key, seen := range observations {
		if s := k.byKey[key]; s != nil && err == nil {
			k.raiseChanges(ctx, s, seen, nil)
		}
	}
}

func (k *keeper) look(ctx context.Context, keys map[key]bool, all bool) (map[key]observation, error) {
	if all {
		marked, err := k.db.marked(ctx)
		if err != nil {
			return nil, err
		}
		first := k.awaited == nil
		if first || time.Now().After(k.graceEnds) {
			k.awaited = map[key]bool{}
		}
		for name, mark := range marked {
			ours := key(name)
			keys[ours] = true
			if first {
				k.awaited[ours] = true
				k.inherited[ours] = mark
			}
		}
		for _, s := range k.sessions {
			if first || k.byKey[s.key] != s {
				k.assign(s, keys)
			}
			keys[s.key] = true
		}
	}
	delete(keys, "")
	return k.db.look(ctx, slices.Collect(maps.Keys(keys)))
}

// forgetIntrusions drops those that a pass has dealt with.
func (k *keeper) forgetIntrusions() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for key := range k.intruded {
		delete(k.setByOthers, key)
	}
}

func (k *keeper) setProblem(err error) {
	problem := ""
	if err != nil {
		problem = "Redis is out of reach: " + err.Error()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if err != nil && k.problem == "" {
		k.log.Warn("Redis is out of reach, so sessions are stale", "error", err)
	}
	k.problem = problem
}

// raiseChanges tells the agent what has changed for a session.
func (k *keeper) raiseChanges(ctx context.Context, s *session, seen observation, outOfReach error) {
	location := s.route.Location
	location.Note = s.note(seen.row)
	report := wire.Packet{State: wire.Down}
	if s.shown {
		report = wire.Packet{State: seen.state, MyDiscriminator: seen.discriminator}
	}
	switch {
	case location.Backend == "":
		return // not resolved yet
	case outOfReach != nil:
		location.Fault = hal.Stale
		location.Detail = "Redis is out of reach"
		report = s.report
	case s.key != "" && k.byKey[s.key] != s:
		location.Fault = hal.Duplicate
		location.Detail = "SONiC allows one session with a peer on an interface or in a VRF"
	case s.trouble != "":
		location.Fault = hal.Refused
		location.Detail = s.trouble
		report = wire.Packet{State: wire.Down}
	case location.Fault == hal.LinkDown || location.Fault == hal.NoInterface:
		report.State = wire.Down // before the ASIC notices
	case s.gap.isOpen():
		location.Fault = hal.Stale
		location.Detail = "orchagent has cleared its state, as it does in a warm restart"
		report = s.report
	}
	var events []hal.Event
	if location != s.location {
		events = append(events, hal.Event{Kind: hal.PathChanged, Location: &location})
	}
	if report != s.report {
		events = append(events, hal.Event{Kind: hal.Reported, Packet: report})
	}
	// A session that was stale shows no old state, even for a moment.
	if s.location.Fault == hal.Stale {
		slices.Reverse(events)
	}
	s.location = location
	s.report = report
	for _, event := range events {
		event.ID = s.ID
		event.Time = time.Now()
		select {
		case k.events <- event:
		case <-ctx.Done():
		}
	}
}
