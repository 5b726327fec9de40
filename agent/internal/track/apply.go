package track

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// This file carries changes out. The kernel replaces a route by its key, whoever owns it. So
// nothing is replaced: the new route is added behind the old, which is then deleted.

// changeBatch is how many routes have their successors added before they are deleted.
const changeBatch = 64

// apply makes changes, and returns the error of the lowest prefix that failed.
func (k *kernel) apply(changes []*change) error {
	for batch := range slices.Chunk(changes, changeBatch) {
		k.deleteUnlisted(batch)
		k.add(batch)
		k.delete(batch)
	}
	k.confirm(changes)

	var summary changeSummary
	var refused *change
	var rest []*change
	now := time.Now()
	for _, c := range changes {
		k.noteMoves(c, now)
		c.setHops(c.metric, c.to)
		k.noteChange(c)
		summary.add(c.prefix, c.from, c.to)
		if c.refusal != nil && (refused == nil || c.prefix.Compare(refused.prefix) < 0) {
			refused = c
		}
		if c.partial {
			rest = append(rest, k.changeOf(c.destination, c.metric))
		}
	}
	summary.log(k.log)
	var err error
	if len(rest) > 0 {
		err = k.apply(rest)
	}
	if refused != nil {
		return fmt.Errorf("route %v: %w", refused.prefix, refused.refusal)
	}
	return err
}

// entries returns what the kernel has to add for hops, or to delete, where others are the next
// hops at the other end of the change. It keeps an IPv4 route whole, and each IPv6 next hop apart.
func (c *change) entries(hops, others []platform.NextHop) (entries []platform.Route) {
	if !c.isIPv6() && len(hops) > 0 && !c.sameRoute(hops, others) {
		return []platform.Route{{RouteKey: c.key(c.metric), Hops: hops}}
	}
	staysAsItIs := func(hop platform.NextHop) bool { return hasHop(others, hop) }
	return c.singly(slices.DeleteFunc(slices.Clone(hops), staysAsItIs))
}

func (c *change) additions() []platform.Route { return c.entries(c.to, c.from) }
func (c *change) deletions() []platform.Route { return c.entries(c.from, c.to) }
func (c *change) suspects() []platform.Route  { return c.singly(c.unlisted) }
func (c *change) trials() []platform.Route    { return c.singly(c.to) }

func (c *change) singly(hops []platform.NextHop) (entries []platform.Route) {
	for _, hop := range hops {
		entries = append(entries, platform.Route{RouteKey: c.key(c.metric), Hops: []platform.NextHop{hop}})
	}
	return entries
}

// An outcome is the kernel's answer about one entry of a change.
type outcome struct {
	*change
	entry []platform.NextHop
	err   error
}

// request asks the kernel about some entries of each change, all at once.
func request(
	ask func([]platform.Route) []error, changes []*change, entriesOf func(*change) []platform.Route,
) (outcomes []outcome) {
	var entries []platform.Route
	for _, c := range changes {
		for _, entry := range entriesOf(c) {
			entries = append(entries, entry)
			outcomes = append(outcomes, outcome{change: c, entry: entry.Hops})
		}
	}
	if len(entries) == 0 {
		return nil
	}
	for i, err := range ask(entries) {
		outcomes[i].err = err
	}
	return outcomes
}

func (k *kernel) deleteUnlisted(changes []*change) {
	for _, o := range request(k.router.Delete, changes, (*change).suspects) {
		if o.err == nil {
			k.log.Info("a next hop that the kernel had not listed is deleted", "prefix", o.prefix.String())
			k.doubt()
		}
	}
}

// add adds what is new. A next hop that the kernel refuses is left out, so that it holds up
// neither the coming nor the going of another.
func (k *kernel) add(changes []*change) {
	var reduced []*change
	for _, o := range request(k.router.Add, changes, (*change).additions) {
		switch {
		case o.err == nil:
		case errors.Is(o.err, unix.EEXIST):
			if o.isIPv6() || len(o.from) == 0 {
				o.from = slices.Concat(o.from, o.entry) // which the listing has missed
			}
		case len(o.entry) == 1:
			o.refuse(o.entry[0], o.err)
		default:
			k.leaveOutRefused(o)
			reduced = append(reduced, o.change)
		}
	}
	if len(reduced) > 0 {
		k.add(reduced)
	}
}

func (c *change) refuse(hop platform.NextHop, err error) {
	c.refusal = err
	if hop.Via.IsValid() {
		c.refusal = fmt.Errorf("next hop %v: %w", hop.Via, err)
	}
	c.to = slices.DeleteFunc(slices.Clone(c.to), func(other platform.NextHop) bool { return sameHop(hop, other) })
}

// leaveOutRefused finds the next hops for which the kernel has refused an IPv4 route. Even those that
// are installed have to be tried, as it keeps what it would not take. If it takes each alone, the last goes.
func (k *kernel) leaveOutRefused(o outcome) {
	for _, trial := range request(k.router.Check, []*change{o.change}, (*change).trials) {
		if trial.err != nil {
			o.refuse(trial.entry[0], trial.err)
		}
	}
	if len(o.to) == len(o.entry) {
		o.refuse(o.to[len(o.to)-1], o.err)
	}
	if len(o.to) > 0 {
		o.to[0].Source = o.entry[0].Source
	}
}

// delete deletes what is old.
func (k *kernel) delete(changes []*change) {
	for _, c := range changes {
		if !c.isIPv6() && c.sameRoute(c.from, c.to) {
			c.to = c.from // in the kernel's order, by which it will be deleted
		}
	}
	for _, o := range request(k.router.Delete, changes, (*change).deletions) {
		switch {
		case o.err == nil && o.isIPv6():
			o.dropUnprovenRival(o.metric, o.entry[0])
		case o.err == nil:
		case !errors.Is(o.err, unix.ESRCH):
			o.refusal = o.err
			k.doubt()
		case o.isIPv6():
			k.noteNotOurs(o.change, o.entry[0])
		default:
			k.doubt()
		}
	}
}

// noteNotOurs takes an IPv6 next hop that could not be deleted for another program's. If it
// was believed to be ours it may also be gone, which the next listing shows.
func (k *kernel) noteNotOurs(c *change, hop platform.NextHop) {
	c.from = slices.DeleteFunc(slices.Clone(c.from), func(other platform.NextHop) bool { return sameHop(hop, other) })
	suspected := c.dropUnprovenRival(c.metric, hop)
	c.addMergedRival(c.metric, hop, false)
	if !suspected {
		k.doubt()
	}
}

// confirm adds again each IPv4 route that starts as its predecessor did. If that was gone
// already, the request to delete it has matched the new one.
func (k *kernel) confirm(changes []*change) {
	request(k.router.Add, changes, func(c *change) []platform.Route {
		if c.isIPv6() || len(c.from) == 0 || len(c.to) == 0 || c.from[0].Link != c.to[0].Link {
			return nil
		}
		return c.additions()
	})
}
