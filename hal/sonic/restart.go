package sonic

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A warm restart of swss keeps APPL_DB, and the ASIC forwards throughout. orchagent clears
// the rows, and makes each again a little later, at first with the state Down.
const (
	// gapLimit is how long a session is stale, and not failed, without its row.
	gapLimit = 30 * time.Second
	// remindAfter is when its request is repeated, in case orchagent does not replay APPL_DB.
	remindAfter = 5 * time.Second
	// handshakeLimit is how long the new row may take to say Up.
	handshakeLimit = 5 * time.Second
)

// A gap is the time in which a session's state is unknown because of a warm restart.
type gap struct {
	since    time.Time // zero if there is none
	rowSince time.Time // when the row came back, or zero
	reminded bool
}

func (g *gap) isOpen() bool { return !g.since.IsZero() }

// followRow takes in a look at a session that APPL_DB has, and opens or closes its gap.
func (s *session) followRow(seen observation) {
	g := &s.gap
	switch {
	case !seen.hasRow() && s.shown:
		s.shown = false
		*g = gap{since: time.Now()}
	case !seen.hasRow():
		if time.Since(g.since) >= gapLimit {
			*g = gap{}
		}
	case seen.queued && !s.shown: // the row is from before the request
	default:
		s.shown = true
		s.trouble = ""
		if g.rowSince.IsZero() {
			g.rowSince = time.Now()
		}
		mayComeUp := s.report.State == wire.Up && (seen.state == wire.Down || seen.state == wire.Init)
		if !mayComeUp || time.Since(g.rowSince) >= handshakeLimit {
			*g = gap{}
		}
	}
}

// A cold restart of swss empties APPL_DB, and resets the ASIC. A request of ours may be
// what crashed it, so each restart doubles the pause before we ask again.
const (
	firstPause   = 4 * time.Second
	longestPause = 5 * time.Minute
	// calmTime without a restart, counted from the end of a pause, makes the next the first.
	calmTime = 10 * time.Minute
)

// coldRestarts decides when swss may be asked for sessions.
type coldRestarts struct {
	pause    time.Duration
	resumeAt time.Time
	hadPorts bool // APPL_DB has said that the ports are made
}

func (c *coldRestarts) mayAsk() bool { return !time.Now().Before(c.resumeAt) }

// count notes a sign of a restart, and reports whether it is the first of this one.
func (c *coldRestarts) count() bool {
	if !c.mayAsk() {
		return false
	}
	if time.Since(c.resumeAt) >= calmTime {
		c.pause = 0
	}
	c.pause = min(max(2*c.pause, firstPause), longestPause)
	c.resumeAt = time.Now().Add(c.pause)
	return true
}

// followPorts has the pause count from when swss has made its ports.
func (c *coldRestarts) followPorts(p ports) {
	c.hadPorts = c.hadPorts || p.made
	if !p.made && (c.hadPorts || p.configured) {
		c.resumeAt = time.Now().Add(max(c.pause, firstPause))
	}
}

// watchForColdRestart looks for the signs of one: APPL_DB has lost its ports, or our marks.
func (k *keeper) watchForColdRestart(observations map[key]observation, p ports) {
	emptied := k.restarts.hadPorts && !p.made
	for key, seen := range observations {
		s := k.byKey[key]
		emptied = emptied || s != nil && s.owner == us && seen.mark == "" && !seen.hasEntry()
	}
	if emptied && k.restarts.count() {
		k.log.Warn("swss has restarted cold, so sessions are asked for again after a pause", "pause", k.restarts.pause)
		// Those that are not in this pass must not count as another restart.
		for _, s := range k.sessions {
			if s.owner == us {
				s.progress = progress{}
			}
		}
	}
	k.restarts.followPorts(p)
}
