package zebra

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

const (
	// deregisterGrace is how long a session outlasts its registration. bgpd deregisters and
	// registers again whenever it learns more of a neighbour. It also spans the replay that follows.
	deregisterGrace = 2 * time.Second
	// replayTime is how long a daemon gets, at least, to repeat its registrations. Nothing
	// marks the last of them.
	replayTime = 5 * time.Second
	// reconnectTime is how long a daemon may take to find a zebra that has returned. FRR 8
	// tries once a minute.
	reconnectTime = 65 * time.Second

	maxDaemons       = 1024
	maxRegistrations = 2 * config.MaxSessions
	maxVRFs          = 1 << 16
)

// A daemon is a process of FRR's that uses BFD.
type daemon struct {
	client status.Client
	// visible is set if the agent can see the process, and so can tell when it has ended.
	visible bool
	// awaySince is when the wait for the daemon began. It is zero once the daemon has
	// spoken on this connection.
	awaySince time.Time
	records   map[key]*record
}

// A record is what the agent keeps of a registration.
type record struct {
	registration
	refused bool
	ifindex int    // the last that its interface had
	told    answer // since it was last registered
}

// A registry holds a claim for each registration. It outlasts connections, since the
// daemons and their adjacencies outlast zebra.
type registry struct {
	host    Host
	log     *slog.Logger
	grace   func() time.Duration
	claims  *manager.Claims[key]
	daemons map[processID]*daemon
	records int
}

// meet notes that a daemon has spoken, and reports whether that is its first word on this
// connection. Its earlier registrations then lapse, unless it repeats them.
func (r *registry) meet(pid processID) (first bool, err error) {
	d := r.daemons[pid]
	switch {
	case d != nil && d.awaySince.IsZero():
		return false, nil
	case d != nil:
		r.forget(pid, max(r.grace(), replayTime))
	case len(r.daemons) == maxDaemons:
		return false, fmt.Errorf("the agent has its limit of %d daemons", maxDaemons)
	}
	program, visible := r.host.Program(pid)
	r.daemons[pid] = &daemon{client: clientOf(pid, program), visible: visible, records: map[key]*record{}}
	return true, nil
}

// forget ends a daemon's registrations. Their sessions are kept for grace.
func (r *registry) forget(pid processID, grace time.Duration) {
	d := r.daemons[pid]
	if d == nil {
		return
	}
	for k := range d.records {
		r.deregister(k, grace)
	}
	delete(r.daemons, pid)
}

// register makes or updates a registration of a daemon that has been met. A report follows.
func (r *registry) register(next registration, vrfs map[vrfID]string) error {
	d := r.daemons[next.pid]
	old := d.records[next.key]
	if old == nil && r.records == maxRegistrations {
		return fmt.Errorf("the agent has its limit of %d registrations", maxRegistrations)
	}
	if old == nil {
		r.records++
	}
	rec := &record{registration: next}
	d.records[next.key] = rec

	vrf, known := vrfs[next.vrf]
	entry, err := next.entry(vrf)
	if !known && next.vrf != 0 {
		err = fmt.Errorf("zebra has not named VRF %d", next.vrf)
	}
	if err == nil {
		r.claims.Put(next.key, plan.Request{Client: d.client, Entry: entry})
		return nil
	}
	rec.refused = true
	r.claims.Drop(next.key, 0)
	repeated := old != nil && old.refused && old.registration == next
	if !repeated && !errors.Is(err, errIncomplete) {
		r.log.Warn("a session of FRR is refused", "client", d.client.Name, "peer", next.peer.String(), "error", err)
	}
	return nil
}

func (r *registry) deregister(k key, grace time.Duration) {
	if r.find(k) == nil {
		return
	}
	delete(r.daemons[k.pid].records, k)
	r.records--
	r.claims.Drop(k, grace)
}

func (r *registry) find(k key) *record {
	d := r.daemons[k.pid]
	if d == nil {
		return nil
	}
	return d.records[k]
}

// awaitAll starts the wait for every daemon anew, as zebra goes or returns.
func (r *registry) awaitAll() {
	for _, d := range r.daemons {
		d.awaySince = time.Now()
	}
}

// giveUpWaiting forgets the daemons that will not return. One that is seen to run is waited
// for however long zebra takes.
func (r *registry) giveUpWaiting() {
	for pid, d := range r.daemons {
		if d.awaySince.IsZero() {
			continue
		}
		gone := time.Since(d.awaySince) >= reconnectTime
		if d.visible {
			_, running := r.host.Program(pid)
			gone = !running
		}
		if gone {
			r.forget(pid, r.grace())
		}
	}
}

func (r *registry) hasRecordsIn(vrf vrfID) bool {
	for _, d := range r.daemons {
		for k := range d.records {
			if k.vrf == vrf {
				return true
			}
		}
	}
	return false
}
