package track

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/platform"
)

// This file keeps what is known of the kernel's routes true. To list them the kernel walks its whole
// table, so that is done only when they are in doubt, and on a goroutine of its own: no failure waits for it.

// A listing is the kernel's routes at some time after began.
type listing struct {
	began    time.Time
	prefixes map[netip.Prefix]bool
	routes   []platform.Route
	err      error
}

// A lister says when to list.
type lister struct {
	doubted  bool
	listings chan listing // nil unless one is under way
	begun    int          // how many have
	listedAt time.Time    // when the last that has ended began
	restEnds time.Time

	prefixes map[netip.Prefix]bool // of the wanted routes; replaced, never changed
	listed   map[netip.Prefix]bool // those of the last listing
	// listingIsOld is set while no listing has begun and ended since the configuration was new.
	listingIsOld bool

	links map[int]bool // that the routes which matter to us may have been on since
}

// doubt says that somebody else may have changed the routes that matter to us.
func (l *lister) doubt() { l.doubted = true }

// mayHaveLostRoutes reports whether the kernel may have removed or changed some without a word.
func (k *kernel) mayHaveLostRoutes() bool {
	for link := range k.links {
		if !k.network.FlushedAt(link).Before(k.listedAt) {
			return true
		}
	}
	hasSource := func(r *route) bool { return r.Source.IsValid() }
	return !k.network.LostAt().Before(k.listedAt) && slices.ContainsFunc(k.wanted.routes, hasSource)
}

// beginListing returns at once. The listing arrives on k.listings.
func (k *kernel) beginListing() {
	k.doubted = false
	k.begun++
	k.listings = make(chan listing, 1)
	go func(l listing, result chan<- listing) {
		l.routes, l.err = k.router.List(l.prefixes)
		result <- l
	}(listing{began: time.Now(), prefixes: k.prefixes}, k.listings)
}

// takeListing replaces what is known, except of the destinations that we have changed meanwhile.
func (k *kernel) takeListing(l listing) error {
	k.listings = nil
	k.listingIsOld = !maps.Equal(l.prefixes, k.prefixes)
	if l.err != nil {
		k.restEnds = time.Now().Add(retryPause)
		k.doubt()
		return l.err
	}
	k.restEnds = time.Now().Add(restFactor * time.Since(l.began))
	if k.listingIsOld {
		k.doubt()
		k.restEnds = time.Time{}
	}
	k.listedAt = l.began
	k.listed = l.prefixes
	byPlace := map[*destination][]platform.Route{}
	for _, r := range l.routes {
		d := k.destinationAt(place{r.Prefix, r.Table})
		byPlace[d] = append(byPlace[d], r)
		if r.Ours && len(d.hops(r.Metric)) == 0 {
			k.doubt() // an earlier agent has left it, and perhaps more that this listing has missed
		}
	}
	clear(k.links)
	var superseded []platform.Route
	for _, d := range k.destinations {
		if d.changedAt == k.begun {
			k.doubt()
		} else {
			known := d.installed
			superseded = append(superseded, d.take(byPlace[d])...)
			k.noteLostHops(d, known, l.began)
		}
		k.noteLinks(d)
	}
	if len(superseded) > 0 {
		k.router.Delete(superseded)
		k.doubt() // which shows what became of them
	}
	return nil
}

// take enters the listed routes of a destination. It returns those of ours that have a successor,
// which an agent has added and died before it could delete them.
func (d *destination) take(listed []platform.Route) (superseded []platform.Route) {
	known := *d
	d.installed = nil
	d.rivals = nil
	for _, r := range listed {
		merged := d.isIPv6() && len(r.Hops) > 1
		if !r.Ours && !merged {
			d.rivals = append(d.rivals, rival{Route: r})
			continue
		}
		d.noteOursBehindRivals(r.Metric)
		earlier := d.hops(r.Metric)
		switch {
		case d.isIPv6():
			r.Hops = completed(r.Hops, known.hops(r.Metric))
			r.Hops = slices.Concat(earlier, d.takeOutRivals(r, &known))
		case len(earlier) > 0:
			superseded = append(superseded, platform.Route{RouteKey: r.RouteKey, Hops: earlier})
		}
		d.setHops(r.Metric, r.Hops)
	}
	for _, r := range known.installed {
		d.keepUnconfigured(r)
	}
	return superseded
}

// keepUnconfigured keeps in mind the next hops of a route that the listing lacks and the configuration
// too, since nothing else would have them deleted.
func (d *destination) keepUnconfigured(known platform.Route) {
	hops := d.hops(known.Metric)
	if !d.isIPv6() && (len(hops) > 0 || known.Metric == 0) {
		return // it has been replaced, or a request to delete it could match another
	}
	for _, hop := range known.Hops {
		if !hasHop(hops, hop) && !d.isConfigured(known.Metric, hop) {
			hops = append(hops, hop)
		}
	}
	d.setHops(known.Metric, hops)
}

// completed fills in what the kernel does not tell of IPv6 next hops: the weight of one that is
// alone, and the src of any but the first.
func completed(listed, known []platform.NextHop) []platform.NextHop {
	hops := slices.Clone(listed)
	for i := range hops {
		guess := platform.NextHop{Source: listed[0].Source}
		if at := indexOfHop(known, hops[i]); at >= 0 {
			guess = known[at]
		}
		if i > 0 {
			hops[i].Source = guess.Source
		}
		if len(hops) == 1 {
			hops[i].Weight = guess.Weight
		}
	}
	return hops
}

// noteChange follows a change of ours.
func (k *kernel) noteChange(c *change) {
	c.changedAt = k.begun
	k.noteLinks(c.destination)
	// Only a listing tells which of two routes with one metric is in use.
	hasEqualRival := slices.ContainsFunc(c.rivals, func(r rival) bool { return r.Metric == c.metric })
	if hasEqualRival && len(c.additions()) > 0 {
		k.doubt()
	}
}

func (k *kernel) noteLinks(d *destination) {
	note := func(hops []platform.NextHop) {
		for _, hop := range hops {
			if hop.Link != 0 {
				k.links[hop.Link] = true
			}
		}
	}
	for _, r := range d.installed {
		note(r.Hops)
	}
	for _, r := range d.rivals {
		note(r.Hops)
	}
}
