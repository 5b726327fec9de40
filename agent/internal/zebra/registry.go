package zebra

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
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

	// maxAcquaintances is how many process IDs are remembered after their daemons have gone.
	maxAcquaintances = 4 * maxDaemons
	maxDaemons       = 1024
	maxRegistrations = 2 * config.MaxSessions
	maxVRFs          = 1 << 16
)

// A registry holds a claim for each registration. It outlasts connections, since the
// daemons and their adjacencies outlast zebra.
type registry struct {
	host      Host
	log       *slog.Logger
	grace     func() time.Duration
	newClaims func() *manager.Claims[key]
	began     time.Time

	daemons map[processID]*daemon
	// departed have left zebra, and their sessions may still be waiting for a successor.
	departed []*daemon
	// acquaintances are the processes that this agent may have told something.
	acquaintances map[processID]bool
	byPeer        map[netip.Addr][]*record
	records       int
}

// meet notes that a daemon has spoken, and reports whether that is its first word on this
// connection. Its earlier registrations then lapse, unless it repeats them.
func (r *registry) meet(pid processID) (first bool, err error) {
	d := r.daemons[pid]
	believed := map[key]state{}
	switch {
	case d != nil && d.awaySince.IsZero():
		return false, nil
	case d != nil:
		for k, rec := range d.records {
			believed[k] = rec.believes
		}
		r.forget(pid, max(r.grace(), replayTime))
	case len(r.daemons) == maxDaemons:
		return false, fmt.Errorf("the agent has its limit of %d daemons", maxDaemons)
	}
	p := r.host.Process(pid)
	d = &daemon{
		Process: p, pid: pid, client: clientOf(pid, p.program), claims: r.newClaims(),
		records: map[key]*record{}, leftUp: map[netip.Addr]time.Time{}, believed: believed,
	}
	if r.acquaintances[pid] || !p.started.After(r.began) {
		d.knownFrom = time.Now().Add(replayTime)
	}
	r.daemons[pid] = d
	if len(r.acquaintances) == maxAcquaintances {
		clear(r.acquaintances)
		r.began = time.Now()
	}
	r.acquaintances[pid] = true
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
	d.awaySince = time.Now()
	r.departed = append(r.departed[max(0, len(r.departed)+1-maxDaemons):], d)
}

// register makes or updates a registration of a daemon that has been met. A report follows.
func (r *registry) register(next registration, vrfs map[vrfID]string) error {
	d := r.daemons[next.pid]
	rec := d.records[next.key]
	if rec == nil && r.records == maxRegistrations {
		return fmt.Errorf("the agent has its limit of %d registrations", maxRegistrations)
	}
	if rec == nil {
		rec = d.add(next)
		r.records++
		r.byPeer[next.peer] = append(r.byPeer[next.peer], rec)
	}
	repeated := rec.refused && rec.registration == next
	d.count(rec, next)

	vrf, known := vrfs[next.vrf]
	entry, err := next.entry(vrf)
	if !known && next.vrf != 0 {
		err = fmt.Errorf("zebra has not named VRF %d", next.vrf)
	}
	rec.refused = err != nil
	if err == nil {
		d.claims.Put(next.key, plan.Request{Client: d.client, FRRDaemon: true, Entry: entry})
		return nil
	}
	d.claims.Drop(next.key, 0)
	if !repeated && !errors.Is(err, errIncomplete) {
		r.log.Warn("a session of FRR is refused", "client", d.client.Name, "peer", next.peer.String(), "error", err)
	}
	return nil
}

func (r *registry) deregister(k key, grace time.Duration) {
	rec := r.find(k)
	if rec == nil {
		return
	}
	d := r.daemons[k.pid]
	d.remove(rec)
	d.claims.Drop(k, grace)
	r.records--
	r.byPeer[k.peer] = slices.DeleteFunc(r.byPeer[k.peer], func(other *record) bool { return other == rec })
	if len(r.byPeer[k.peer]) == 0 {
		delete(r.byPeer, k.peer)
	}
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
		if r.hasEnded(d) || !d.visible && time.Since(d.awaySince) >= reconnectTime {
			r.forget(pid, r.grace())
		}
	}
	r.departed = slices.DeleteFunc(r.departed, func(d *daemon) bool { return time.Since(d.awaySince) > r.grace() })
}

// hasEnded is false of a process that could never be found. A pid file can outlast its process.
func (r *registry) hasEnded(d *daemon) bool {
	now := r.host.Process(d.pid)
	return d.visible && !now.visible || d.program != "" && now.program == ""
}

// abandonEnded is for a time without zebra. If a daemon has ended too then FRR has stopped, and
// its neighbours must not go on sending here while a session waits for a successor.
func (r *registry) abandonEnded() {
	var running []*daemon
	for _, d := range r.departed {
		if r.hasEnded(d) {
			d.claims.Abandon(r.grace())
		} else {
			running = append(running, d)
		}
	}
	r.departed = running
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
