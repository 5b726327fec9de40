package sonic

import (
	"cmp"
	"time"
)

const (
	// createWait is how long orchagent may take to show a session that it has
	// taken. It says nothing if it fails.
	createWait = 3 * time.Second
	// retryPause is the pause before such a session is asked for again. It doubles each time, up to
	// longestRetryPause, since syncd writes a dump for each create that the ASIC refuses.
	retryPause        = 10 * time.Second
	longestRetryPause = time.Hour
	// ownerWait lets another program that has deleted its session make it again.
	ownerWait = time.Second
)

// Why a session has no row.
const (
	troubleForeign   = "another program has this session in APPL_DB, and orchagent has not made it"
	troubleNotTaken  = "orchagent has not taken the request from APPL_DB, so it may not be running"
	troubleNotMade   = "orchagent took the request and made no session; SONiC's syslog says why"
	troubleTooOld    = "orchagent made no session; a link-local peer on a LAG or VLAN needs one of August 2026 or later"
	troubleRestarted = "swss is starting, so the session is asked for after its ports are made, and a pause"
	troubleSoftware  = "the ASIC has no BFD offload, so orchagent has put the session into its software table, " +
		softwareTable + ", which reports no state; use another --hal"
)

// A step is the work on one key in one pass. Without a request, its session is a blank.
type step struct {
	*session
	keeper *keeper
	key    key
	seen   observation
	writes []command
}

// reconcile takes one step from what is seen toward what is wanted, and returns what to write.
func (k *keeper) reconcile(key key, seen observation) []command {
	s := &step{session: cmp.Or(k.byKey[key], &session{}), keeper: k, key: key, seen: seen}
	if s.askedAt.IsZero() {
		s.askedAt = time.Now()
	}
	switch {
	case seen.mark == deleting:
		// A set that came before the row has gone would merge with the delete.
		// With an entry in APPL_DB again, the row is another program's.
		if !seen.queued && (!seen.hasRow() && !seen.software || seen.hasEntry()) {
			s.unmark()
		}
	case seen.mark != "" && (k.intruded[key] || seen.differsFromMark()):
		// orchagent counts no owners, so our delete would end it for the other too.
		s.unmark()
		s.followForeign()
	case seen.mark != "":
		s.maintain()
	case seen.hasEntry(), seen.hasRow() && !s.hadEntry:
		s.followForeign()
	default:
		s.create()
	}
	s.hadEntry = s.hadEntry || seen.hasEntry()
	return s.writes
}

// ask writes a set or a delete.
func (s *step) ask(mark string) {
	s.writes = append(s.writes, s.keeper.db.writeCommand(s.key, mark))
	s.progress = progress{owner: us, askedAt: time.Now(), trouble: s.trouble}
	s.hadEntry = true
	s.keeper.again[s.key] = true
	delete(s.keeper.awaited, s.key)
}

// unmark says that the key is no longer ours.
func (s *step) unmark() {
	s.writes = append(s.writes, unmarkCommand(s.key))
	s.owner = nobody
	s.keeper.again[s.key] = true
	delete(s.keeper.awaited, s.key)
}

// create asks for a session that APPL_DB does not have, once it may.
func (s *step) create() {
	if s.owner == another {
		s.settledAt = time.Now().Add(ownerWait)
	}
	if s.owner != nobody {
		s.progress = progress{}
	}
	if s.trouble != s.whyNotMade() {
		s.trouble = ""
	}
	_, wasInherited := s.keeper.inherited[s.key]
	delete(s.keeper.inherited, s.key)
	switch {
	case s.fields == "":
	case wasInherited:
		// It may have been tied to its port only because it ran so.
		s.keeper.assign(s.session, s.keeper.again)
	case !s.keeper.restarts.mayAsk():
		s.trouble = troubleRestarted
	case time.Now().Before(s.settledAt):
		s.keeper.again[s.key] = true
	default:
		s.ask(s.fields)
	}
}

// followForeign follows a session that another program has asked for.
func (s *step) followForeign() {
	if s.owner != another {
		s.askedAt = time.Now()
		s.trouble = ""
	}
	s.owner = another
	s.followRow(s.seen)
	switch {
	case s.shown || s.gap.isOpen():
	case s.seen.software:
		s.trouble = troubleSoftware
	case time.Since(s.askedAt) >= createWait:
		s.trouble = troubleForeign
	}
}

// maintain looks after a session that bears our mark.
func (s *step) maintain() {
	seen := s.seen
	awaited := s.keeper.awaited[s.key]
	// An earlier agent's session that has no row may be in a warm restart.
	if awaited && s.owner == nobody && !seen.hasRow() && !seen.queued {
		s.gap = gap{since: time.Now()}
	}
	s.owner = us
	changed := seen.mark != s.fields && !awaited
	switch {
	case changed && time.Now().Before(s.settledAt):
		s.keeper.again[s.key] = true
	case changed:
		if seen.hasRow() && s.fields != "" {
			s.keeper.log.Warn("SONiC cannot change a session, so it is made again, which flaps it", "peer", s.Path.Peer)
		}
		s.pause = 0
		s.ask(deleting)
	case s.fields == "": // its client has yet to return
	case !seen.hasEntry() && !seen.hasRow() && (s.shown || s.gap.isOpen()):
		// Another program has deleted it. Clearing our mark lets us ask again.
		s.ask(deleting)
	case seen.software && !seen.hasRow():
		s.progress = progress{owner: us, askedAt: time.Now(), trouble: troubleSoftware}
	default:
		s.followRow(seen)
		if !s.shown {
			s.awaitRow()
			return
		}
		s.pause = 0
		s.keeper.findsNextHops = s.keeper.findsNextHops || s.isByNextHop()
	}
}

// awaitRow says why a request has no row, and in time makes it again.
func (s *step) awaitRow() {
	waited := time.Since(s.askedAt)
	switch {
	case s.gap.isOpen():
		if !s.gap.reminded && time.Since(s.gap.since) >= remindAfter {
			s.gap.reminded = true
			s.writes = append(s.writes, s.keeper.db.writeCommand(s.key, s.seen.mark))
		}
	case waited < createWait:
	case s.seen.queued:
		s.trouble = troubleNotTaken
	case s.trouble == troubleNotTaken: // it has been taken just now
		s.trouble = ""
		s.askedAt = time.Now()
	case s.mayNeedMAC():
		s.needsMAC = true
		s.keeper.assign(s.session, s.keeper.again)
	case waited < createWait+max(s.pause, retryPause):
		s.trouble = s.whyNotMade()
	default:
		s.trouble = s.whyNotMade()
		s.pause = min(2*max(s.pause, retryPause), longestRetryPause)
		s.ask(deleting)
	}
}

// mayNeedMAC reports whether a request that orchagent made nothing of can be put as older ones take it.
func (s *step) mayNeedMAC() bool {
	return s.isByNextHop() && !s.needsMAC && !s.keeper.findsNextHops && s.keeper.isPort(s.route)
}

func (s *step) whyNotMade() string {
	if s.isByNextHop() && !s.keeper.findsNextHops {
		return troubleTooOld
	}
	return troubleNotMade
}
