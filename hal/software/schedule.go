package software

import (
	"math"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

const (
	never     = pace.Instant(math.MaxInt64)
	groupSize = 32
	// sweepLimit keeps an overloaded loop reading its commands and sockets.
	sweepLimit = 2048
)

// A schedule holds one time for each session, in groups that know their
// earliest. A sweep reads them in memory order, and skips groups with nothing
// due. It has no lists to relink, and a packet's arrival does not touch it.
type schedule struct {
	earliest []pace.Instant // of each group; may be too early, never too late
	due      []pace.Instant
	sessions []*session
	resumeAt int // the group before which a sweep last met its limit
}

func (sc *schedule) set(s *session, at pace.Instant) {
	for s.slot >= len(sc.due) {
		sc.earliest = append(sc.earliest, never)
		for range groupSize {
			sc.due = append(sc.due, never)
			sc.sessions = append(sc.sessions, nil)
		}
	}
	sc.due[s.slot] = at
	sc.sessions[s.slot] = s
	sc.earliest[s.slot/groupSize] = min(sc.earliest[s.slot/groupSize], at)
}

func (sc *schedule) remove(s *session) {
	sc.due[s.slot] = never
	sc.sessions[s.slot] = nil
}

// sweep visits the sessions due by now, and returns the earliest time left. It stops
// after about sweepLimit of them, and the next sweep carries on from there.
func (sc *schedule) sweep(now pace.Instant, visit func(*session) pace.Instant) pace.Instant {
	next := never
	visits := 0
	for i := range sc.earliest {
		group := sc.resumeAt + i
		if group >= len(sc.earliest) {
			group -= len(sc.earliest)
		}
		if visits >= sweepLimit {
			sc.resumeAt = group
			return now
		}
		if sc.earliest[group] <= now {
			visits += sc.sweepGroup(group, now, visit)
		}
		next = min(next, sc.earliest[group])
	}
	return next
}

func (sc *schedule) sweepGroup(group int, now pace.Instant, visit func(*session) pace.Instant) (visits int) {
	earliest := never
	for slot := group * groupSize; slot < (group+1)*groupSize; slot++ {
		if sc.due[slot] <= now {
			sc.due[slot] = visit(sc.sessions[slot])
			visits++
		}
		earliest = min(earliest, sc.due[slot])
	}
	sc.earliest[group] = earliest
	return visits
}
