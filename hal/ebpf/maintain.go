package ebpf

import (
	"errors"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// patrolInterval is how often we look for what the kernel does not announce:
	// that a tcx program of ours was removed, or that another was put before it.
	// When that does harm, a packet shows it sooner.
	patrolInterval = time.Second
	// repairRest is the least pause between repairs.
	repairRest = 5 * time.Millisecond

	// A heartbeat that is later than lateHeartbeat waits for tokenHeadStart more.
	lateHeartbeat  = 2 * time.Millisecond
	tokenHeadStart = 50 * time.Millisecond
	maxHeadStarts  = 2
)

// requestRepair has the programs' places checked soon. It does not wait.
func (b *backend) requestRepair() {
	select {
	case b.repairs <- struct{}{}:
	default:
	}
}

// sendHeartbeats tells the kernel that the agent lives. It is apart from maintain,
// which may have to wait for the kernel's locks.
func (b *backend) sendHeartbeats() {
	tick := time.NewTicker(heartbeatInterval)
	defer tick.Stop()
	for {
		select {
		case <-b.done:
			return
		case due := <-tick.C:
			b.meter.Note(b.effort(), pace.Now())
			letTokenArrive(time.Since(due), time.Sleep)
			if err := b.pacer.heartbeat(); err != nil {
				b.pacer.suspect.Store(true)
				b.requestRepair()
			}
		}
	}
}

// letTokenArrive holds back a heartbeat that is late. After a pause of the host the token is late too, and
// has to arrive before our seed, or the pacer takes it for lost and learns nothing of the pause. On a busy
// host many heartbeats are late, so the pause may well fall into this very wait.
func letTokenArrive(late time.Duration, sleep func(time.Duration)) {
	if late <= lateHeartbeat {
		return
	}
	for range maxHeadStarts {
		began := time.Now()
		sleep(tokenHeadStart)
		if time.Since(began) < 2*tokenHeadStart {
			return
		}
	}
}

// maintain repairs what others break.
func (b *backend) maintain(watcher *platform.Watcher) {
	defer watcher.Close()
	patrol := time.NewTicker(patrolInterval)
	defer patrol.Stop()
	for {
		var changes platform.Changes
		select {
		case <-b.done:
			return
		case <-patrol.C:
		case <-b.repairs:
		case <-watcher.Ready():
			changes = watcher.Take()
			if !changes.Links && !changes.Addresses && !changes.Filters {
				continue
			}
		}
		b.repair(changes)
		time.Sleep(repairRest)
	}
}

func (b *backend) repair(changes platform.Changes) {
	pacerErr := b.repairPacer(changes)
	b.reviewDetours()
	links, filterErr := b.filters.reconcile(changes)
	if len(links) > 0 {
		b.log.Warn("receive filters were removed from outside, and are back", "interfaces", links)
	}
	problem := ""
	if err := errors.Join(pacerErr, filterErr, b.keys.wipeRetired(b.pacer.drain)); err != nil {
		problem = err.Error()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if problem != b.problem && problem != "" {
		b.log.Error("cannot repair the kernel's timers, and will try again", "error", problem)
	}
	b.problem = problem
}

func (b *backend) repairPacer(changes platform.Changes) error {
	check := b.pacer.keepInFront
	suspect := b.pacer.suspect.Swap(false)
	// The whole check lists the qdiscs of every link.
	touched := changes.Links && (!changes.Itemized || slices.ContainsFunc(changes.ChangedLinks, isPacer))
	if suspect || touched || changes.Filters {
		check = b.pacer.ensure
	}
	repaired, err := check()
	if err != nil {
		b.pacer.suspect.Store(true)
		return err
	}
	if repaired {
		b.log.Warn("the pacer was changed from outside, and is repaired", "interface", shaperName)
	}
	return nil
}
