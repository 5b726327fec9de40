package sonic

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	fullPassInterval = time.Second
	// settleTime lets the agent answer a new location, with the timers of the
	// interface that was found, before anything is created.
	settleTime = 50 * time.Millisecond
	// createWait is how long orchagent may take to show a session that it has
	// taken. It says nothing if it fails.
	createWait = 3 * time.Second
	// retryPause is the pause before such a session is asked for again.
	retryPause = 10 * time.Second
)

// Why a session has no row.
const (
	troubleForeign  = "another program has a session with this peer in APPL_DB, which is left alone"
	troubleNotTaken = "orchagent has not taken the request from APPL_DB, so it may not be running"
	troubleNotMade  = "orchagent took the request and made no session; SONiC's syslog says why"
)

// A session is the keeper's record of one request.
type session struct {
	request
	key       key
	fields    string    // as a mark; empty until the path is known
	settledAt time.Time // nothing is asked for before then
	iface     string    // the interface that it leaves by
	named     bool      // the key names iface

	made    bool // we asked for it, even if Redis has lost our mark
	shown   bool // it has had a row since we last asked
	askedAt time.Time
	trouble string

	// What was last reported.
	location hal.Location
	report   wire.Packet
}

// The keeper makes Redis hold what is requested. It belongs to one goroutine.
type keeper struct {
	*backend
	graceEnds time.Time
	sessions  map[wire.Discriminator]*session
	byKey     map[key]*session
	// awaited has the keys of an earlier agent's sessions, during the grace time.
	awaited map[key]bool
	again   map[key]bool // to look at in a moment
}

func newKeeper(b *backend, grace time.Duration) *keeper {
	return &keeper{
		backend:   b,
		graceEnds: time.Now().Add(grace),
		sessions:  map[wire.Discriminator]*session{},
		byKey:     map[key]*session{},
		again:     map[key]bool{},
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
	for id := range k.changed {
		s := k.sessions[id]
		r := k.requests[id]
		if s == nil {
			s = &session{}
			k.sessions[id] = s
		}
		old := s.key
		oldFields := s.fields
		s.request = r
		s.describe(k.isPort(r.route))
		if r.ID == 0 {
			delete(k.sessions, id)
			s.key = ""
		}
		if s.fields != oldFields {
			s.settledAt = time.Now().Add(settleTime)
		}
		if old != s.key {
			s.made = false
			s.shown = false
			keys[old] = true
			if k.byKey[old] == s {
				delete(k.byKey, old)
			}
		}
		keys[s.key] = true
		if s.key != "" {
			k.byKey[s.key] = s
		}
	}
	clear(k.changed)
}

// describe works out the session's key and fields. While its path has a fault it
// keeps the last ones, and the ASIC judges the path.
func (s *session) describe(onPort bool) {
	r := s.route
	named := s.Path.Interface != "" && onPort
	if s.shown && s.iface == r.Interface {
		named = s.named // a client that joins or leaves must not change the key
	}
	// The ASIC finds the neighbour itself unless the interface is named.
	if !r.Key.Valid() || r.Fault != hal.NoFault && (named || r.Fault != hal.NoNeighbor) {
		return
	}
	s.named = named
	s.iface = r.Interface
	role := "async_active"
	if s.Passive {
		role = "async_passive"
	}
	s.key = key(fmt.Sprintf("%s:default:%v", cmp.Or(r.VRF, "default"), s.Path.Peer))
	s.fields = fmt.Sprintf("local_addr %v tx_interval %d rx_interval %d multiplier %d multihop %t type %s",
		r.Local, s.TX.Milliseconds(), s.RX.Milliseconds(), s.Multiplier, s.Path.Multihop, role)
	// orchagent's default is ours. Leaving it out keeps the marks of earlier releases valid.
	if s.DSCP != (hal.DSCP{}) {
		s.fields += fmt.Sprintf(" tos %d", s.DSCP.Value()<<2)
	}
	if named {
		// orchagent takes no VRF beside an interface, which has its own.
		s.key = key(fmt.Sprintf("default:%s:%v", s.Path.Interface, s.Path.Peer))
		s.fields += " dst_mac " + net.HardwareAddr(r.PeerMAC[:]).String()
	}
}

func (k *keeper) pass(ctx context.Context, keys map[key]bool, all bool) {
	_, pathless := keys[""]
	delete(keys, "")
	observations, err := k.look(ctx, keys, all)
	if err == nil {
		_, err = k.db.appl.Pipelined(ctx, func(pipe redis.Pipeliner) error {
			for key, seen := range observations {
				k.reconcile(ctx, pipe, key, seen)
			}
			return nil
		})
	}
	if ctx.Err() != nil {
		return
	}
	if err != nil || len(observations) > 0 || all {
		k.setProblem(err)
	}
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
		for _, key := range marked {
			keys[key] = true
			if first {
				k.awaited[key] = true
			}
		}
		for _, s := range k.sessions {
			if s.key != "" {
				keys[s.key] = true
				k.byKey[s.key] = cmp.Or(k.byKey[s.key], s)
			}
		}
	}
	return k.db.look(ctx, slices.Collect(maps.Keys(keys)))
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

// reconcile takes one step from what is seen toward what is wanted.
func (k *keeper) reconcile(ctx context.Context, pipe redis.Pipeliner, key key, seen observation) {
	s := cmp.Or(k.byKey[key], &session{})
	ask := func(mark string) {
		k.db.queueWrite(ctx, pipe, key, mark)
		s.made = true
		s.shown = false
		s.askedAt = time.Now()
		k.again[key] = true
		delete(k.awaited, key)
	}
	if s.askedAt.IsZero() {
		s.askedAt = time.Now()
	}
	waited := time.Since(s.askedAt)
	switch {
	case seen.mark == deleting:
		// A set that came before the row has gone would merge with the delete.
		// With an entry in APPL_DB again, the row is another program's.
		if !seen.queued && (!seen.row || seen.applied) {
			pipe.HDel(ctx, marks, string(key))
			s.made = false
			k.again[key] = true
		}
	case seen.mark == "" && (seen.applied || seen.queued || seen.row && !s.made):
		s.made = false
		s.trouble = troubleForeign
	case seen.mark == s.fields && seen.row, k.awaited[key] && seen.row:
		s.made = true
		s.shown = true
		s.trouble = ""
	case seen.mark == "" && s.fields == "":
	case time.Now().Before(s.settledAt):
		k.again[key] = true
	case seen.mark == "":
		if s.trouble == troubleForeign {
			s.trouble = ""
		}
		ask(s.fields)
	case seen.mark != s.fields:
		if seen.row && s.fields != "" {
			k.log.Warn("SONiC cannot change a session, so it is made again, which flaps it", "peer", s.Path.Peer)
		}
		ask(deleting)
	case s.shown: // orchagent has restarted
		ask(s.fields)
	case waited < createWait:
	case seen.queued:
		s.trouble = troubleNotTaken
	case s.trouble == troubleNotTaken: // it has been taken just now
		s.trouble = ""
		s.askedAt = time.Now()
	case waited < createWait+retryPause:
		s.trouble = troubleNotMade
	default:
		ask(deleting)
	}
}

// raiseChanges tells the agent what has changed for a session.
func (k *keeper) raiseChanges(ctx context.Context, s *session, seen observation, outOfReach error) {
	location := s.route.Location
	report := wire.Packet{State: seen.state, MyDiscriminator: seen.discriminator}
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
