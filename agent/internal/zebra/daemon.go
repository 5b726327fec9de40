package zebra

import (
	"maps"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

// This file works out what a daemon already knows. A registration looks the same whether it is
// new, is repeated in a replay, or is a second use, as by a second static route with one gateway.

// replayGap is the longest pause within a replay. A daemon writes all of it at once, starting
// with its own registration as a client, and nothing marks the end.
const replayGap = time.Second

// A daemon is a process of FRR's that uses BFD.
type daemon struct {
	Process
	pid     processID
	client  status.Client
	claims  *manager.Claims[key]
	records map[key]*record
	// awaySince is when the wait for the daemon began. It is zero once the daemon has
	// spoken on this connection.
	awaySince time.Time

	// knownFrom is when the daemon will have repeated all that it was ever told about.
	// It is zero for one that has been told nothing.
	knownFrom time.Time
	// believed has what it believed before it lost zebra, until it repeats each registration.
	believed map[key]state
	// round counts the replays, and replayEnds is when the last one is taken to be over.
	round      uint32
	replayEnds time.Time
	// leftUp has when it deregistered a peer that was Up. bgpd does so to change a
	// registration, and goes on believing that.
	leftUp map[netip.Addr]time.Time
}

// A record is what the agent keeps of a registration.
type record struct {
	registration
	refused bool
	ifindex int // the last that its interface had
	// due is what the daemon ought to know, and told what it has heard. Either is zero for nothing.
	due, told answer
	// believes outlasts a repeated registration, and zebra. It is zero while it is unknown.
	believes state
	// uses is how often it was registered in a round, and lastUses the same for the round before.
	round          uint32
	uses, lastUses int
}

// isShared reports whether the daemon may have more than one use for the registration.
func (r *record) isShared() bool { return max(r.uses, r.lastUses) > 1 }

func (d *daemon) beginRound() {
	d.round++
	d.replayEnds = time.Now().Add(replayGap)
}

func (d *daemon) isReplaying() bool { return time.Now().Before(d.replayEnds) }

// add makes a record. One that is new is Down until its session says otherwise, which strict
// BGP waits to hear. One that the daemon may believe Up has to wait for a verdict.
func (d *daemon) add(r registration) *record {
	rec := &record{registration: r, believes: d.believed[r.key]}
	d.records[r.key] = rec
	delete(d.believed, r.key)
	// However slow the first replay is, it is over once the second has begun.
	replayed := time.Now().Before(d.knownFrom) && (d.round < 2 || d.isReplaying())
	replaces := time.Since(d.leftUp[r.peer]) < deregisterGrace
	switch {
	case replayed:
		d.knownFrom = time.Now().Add(replayTime)
	case !replaces && rec.believes != stateUp:
		rec.due.state = stateDown
		rec.believes = stateDown
	}
	return rec
}

// count notes that a record is registered. Unless that only repeats the last round, it is to be answered.
func (d *daemon) count(rec *record, r registration) {
	if rec.round != d.round {
		rec.round = d.round
		rec.lastUses = rec.uses
		rec.uses = 0
	}
	rec.uses++
	if !d.isReplaying() || rec.uses > rec.lastUses || rec.registration != r {
		rec.told = answer{}
	}
	rec.registration = r
	if d.isReplaying() {
		d.replayEnds = time.Now().Add(replayGap)
	}
}

func (d *daemon) remove(rec *record) {
	delete(d.records, rec.key)
	if rec.due.state != stateDown {
		d.leftUp[rec.peer] = time.Now()
	}
}

// prune forgets what has no bearing any more.
func (d *daemon) prune() {
	maps.DeleteFunc(d.leftUp, func(_ netip.Addr, at time.Time) bool { return time.Since(at) >= deregisterGrace })
}
