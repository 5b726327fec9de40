package zebra

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is what the daemons are told, and when.

// takeReports tells the daemons of the reports that wait, where those are news.
func (c *connection) takeReports() {
	var touched []*record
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
		touched = append(touched, rec)
	}
	c.answer(touched)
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

func (c *connection) answer(records []*record) {
	unclaimed := sync.OnceValue(c.unclaimedPeers)
	for _, rec := range records {
		if rec.due == rec.told || rec.due.state == 0 || !c.findIfindex(rec) {
			continue
		}
		isFailure := rec.told.state == stateUp && rec.due.state == stateDown
		canWait := rec.due.state != stateUp && !isFailure
		if canWait && (c.wouldMislead(rec) || c.awaitsReplays() && unclaimed()[rec.peer]) {
			c.withheld[rec.key] = struct{}{}
			continue
		}
		rec.told = rec.due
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

// wouldMislead reports whether a record's status would also reach a daemon whose own session is
// Up, or may be. OSPF would then reset because a multihop session with its neighbour is Down.
func (c *connection) wouldMislead(rec *record) bool {
	return slices.ContainsFunc(c.byPeer[rec.peer], func(other *record) bool {
		mayBeUp := other.due.state == stateUp || other.due.state == 0
		return mayBeUp && !other.refused && rec.reaches(other.key)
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
