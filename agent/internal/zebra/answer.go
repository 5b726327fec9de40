package zebra

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is what the daemons are told, and when.

// takeReports notes what the reports that wait mean to the daemons, and returns their records.
func (c *Client) takeReports() (touched []*record) {
	for _, r := range c.reports.Take() {
		rec := c.find(r.key)
		if rec == nil || rec.refused {
			continue
		}
		s, decided := statusOf(r.Report)
		switch {
		case decided:
			rec.due = s
		case r.Status.Shown() == wire.Up:
			rec.due = rec.told // its next packet, or the lack of it, will tell
		}
		// The history of an adopted session begins with this agent, so the last one cannot have told of that.
		leftUp := func(t status.Transition) bool { return t.From == wire.Up }
		if rec.believes == 0 && slices.ContainsFunc(r.Status.History, leftUp) {
			rec.believes = stateUp
		}
		touched = append(touched, rec)
	}
	return touched
}

// retryWithheld answers the records that had to wait for another.
func (c *connection) retryWithheld() {
	var waiting []*record
	for k := range c.withheld {
		if rec := c.find(k); rec != nil {
			waiting = append(waiting, rec)
		}
	}
	clear(c.withheld)
	c.answer(waiting)
}

// answer tells the daemons what is news. A status also reaches the other sessions with its addresses, so
// OSPF would reset because a multihop session with its neighbour has never come Up. Unless it is a
// failure, it is therefore left unsaid where one of those is Up, and waits while one is undecided.
func (c *connection) answer(records []*record) {
	unclaimed := sync.OnceValue(c.unclaimedPeers)
	for _, rec := range records {
		if rec.due == rec.told || rec.due.state == 0 {
			continue
		}
		found := c.findIfindex(rec)
		if !found {
			continue
		}
		isFailure := rec.believes == stateUp && rec.due.state == stateDown
		switch {
		case rec.due.state == stateUp || isFailure:
		case c.reachesOneThatIs(stateUp, rec):
			rec.told = rec.due
			continue
		case c.reachesOneThatIs(0, rec) || c.awaitsReplays() && unclaimed()[rec.peer]:
			c.withheld[rec.key] = struct{}{}
			continue
		}
		rec.told = rec.due
		rec.believes = rec.due.state
		c.out = c.release.statusMessage(rec.key, rec.ifindex, rec.due).appendTo(c.out)
	}
}

// findIfindex is false if the record's interface is unknown. Zero in its place would reach
// the sessions with this address on every other interface.
func (c *connection) findIfindex(rec *record) bool {
	if rec.iface == "" || rec.multihop {
		return true
	}
	rec.ifindex = cmp.Or(c.host.Ifindex(rec.iface), rec.ifindex)
	return rec.ifindex != 0
}

func (c *connection) reachesOneThatIs(s state, rec *record) bool {
	return slices.ContainsFunc(c.byPeer[rec.peer], func(other *record) bool {
		return other.due.state == s && !other.refused && rec.reaches(other.key)
	})
}

// reaches reports whether the daemons apply a status for k to another registration with its peer.
func (k key) reaches(other key) bool {
	anyInterface := k.multihop || other.multihop || k.iface == "" || other.iface == ""
	anySource := k.local.IsUnspecified() || other.local.IsUnspecified()
	return k.vrf == other.vrf && (anyInterface || k.iface == other.iface) && (anySource || k.local == other.local)
}

// awaitsReplays reports whether some daemons may have yet to repeat their registrations on this connection.
func (c *connection) awaitsReplays() bool { return len(c.replays) == len(laterReplays) }

// unclaimedPeers returns those with a session that is Up for a client that has yet to return.
func (c *connection) unclaimedPeers() map[netip.Addr]bool {
	peers := map[netip.Addr]bool{}
	for _, s := range c.manager.View().Sessions {
		if s.State == wire.Up && slices.Contains(s.ClientNames(), plan.HandoverClient) {
			peers[s.Path.Peer] = true
		}
	}
	return peers
}
