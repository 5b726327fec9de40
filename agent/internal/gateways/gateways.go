// Package gateways finds what via: dhcp and peer: dhcp stand for: the gateway of the default route which
// another program keeps on an interface, as a DHCP client or a router advertisement does.
//
// It stands between the store and the followers. They get a configuration with plain addresses,
// and a new one when a gateway changes, as after a reload.
package gateways

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	// linger is how long a gateway outlasts its route on a link that runs. Some DHCP clients
	// delete the route and add it again when they renew a lease, and all when the link returns.
	linger = 5 * time.Second
	// leastRest is the least pause between two listings of the routes. It is four times as long as
	// the last took, if that is more.
	leastRest = 20 * time.Millisecond
)

var defaultRoutes = map[netip.Prefix]bool{
	netip.PrefixFrom(netip.IPv4Unspecified(), 0): true,
	netip.PrefixFrom(netip.IPv6Unspecified(), 0): true,
}

// A Router lists routes, as platform.Router does.
type Router interface {
	List(prefixes map[netip.Prefix]bool) ([]platform.Route, error)
	FollowOnly(prefixes []netip.Prefix, rules bool) error
	Close()
}

// A Network knows the host's links, as platform.Network does.
type Network interface {
	LinkByName(name string) (platform.Link, bool)
	FlushedAt(link int) time.Time
}

// A Finder finds gateways.
type Finder struct {
	router  Router
	network Network
	apply   func(*config.Config)
	log     *slog.Logger

	routesChanged, hostChanged chan struct{}
	done                       chan struct{}
	running                    sync.WaitGroup

	mu       sync.Mutex
	config   *config.Config
	uplinks  map[config.Uplink]*uplink
	listedAt time.Time
}

// An uplink is what is known of one.
type uplink struct {
	link     platform.Link // when the routes were last listed
	gateway  netip.Addr
	metric   uint32    // of its route
	forgetAt time.Time // zero unless the gateway's route is gone from a link that runs
}

// New returns a Finder that passes each configuration on to apply, one call at a time. Open has
// to call its argument with the key of each route that changes, or with zero if any may have.
func New(
	network Network, open func(changed func(platform.RouteKey)) (Router, error), apply func(*config.Config),
	log *slog.Logger,
) (f *Finder, err error) {
	f = &Finder{
		network: network, apply: apply, log: log,
		routesChanged: make(chan struct{}, 1), hostChanged: make(chan struct{}, 1), done: make(chan struct{}),
	}
	f.router, err = open(func(key platform.RouteKey) {
		if key.Prefix.Bits() <= 0 {
			signal(f.routesChanged)
		}
	})
	if err != nil {
		return nil, err
	}
	f.running.Go(f.run)
	return f, nil
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Configure applies a configuration. It has the gateways at once, so that a restart finds a claim for each survivor.
func (f *Finder) Configure(c *config.Config) {
	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.uplinks
	f.config = c
	f.uplinks = map[config.Uplink]*uplink{}
	asked, _ := c.Uplinks()
	for _, name := range asked {
		f.uplinks[name] = cmp.Or(known[name], &uplink{})
	}
	var followed []netip.Prefix
	if len(f.uplinks) > 0 {
		followed = slices.Collect(maps.Keys(defaultRoutes))
	}
	_ = f.router.FollowOnly(followed, false) // it fails only once it is closed
	if !maps.Equal(known, f.uplinks) {
		f.findLocked()
	}
	f.apply(c.WithGateways(f.gatewaysLocked()))
	signal(f.hostChanged) // which sets the timer
}

// HostChanged says that a link or an address has changed.
func (f *Finder) HostChanged() { signal(f.hostChanged) }

// Close ends the Finder.
func (f *Finder) Close() {
	close(f.done)
	f.running.Wait()
	f.router.Close()
}

func (f *Finder) run() {
	var due <-chan time.Time
	for {
		routesChanged := false
		select {
		case <-f.done:
			return
		case <-f.routesChanged:
			routesChanged = true
		case <-f.hostChanged:
		case <-due:
		}
		var took time.Duration
		due, took = f.review(routesChanged)
		select {
		case <-f.done:
		case <-time.After(max(leastRest, 4*took)):
		}
	}
}

// review applies the configuration again if a gateway has changed. It returns when time alone
// calls for the next review, and how long it took to list the routes.
func (f *Finder) review(routesChanged bool) (due <-chan time.Time, took time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.gatewaysLocked()
	if routesChanged || f.isOutdatedLocked() {
		start := time.Now()
		f.findLocked()
		took = time.Since(start)
	}
	if after := f.gatewaysLocked(); !maps.Equal(before, after) {
		f.apply(f.config.WithGateways(after))
	}
	for _, u := range f.uplinks {
		if !u.forgetAt.IsZero() {
			due = time.After(time.Second)
		}
	}
	return due, took
}

// isOutdatedLocked reports whether an uplink may have changed, though no route has said so.
func (f *Finder) isOutdatedLocked() bool {
	for name, u := range f.uplinks {
		link, exists := f.network.LinkByName(name.Interface)
		flushed := exists && !f.network.FlushedAt(link.Index).Before(f.listedAt)
		lapsed := !u.forgetAt.IsZero() && !time.Now().Before(u.forgetAt)
		if link != u.link || flushed || lapsed {
			return true
		}
	}
	return false
}

func (f *Finder) gatewaysLocked() config.Gateways {
	gateways := config.Gateways{}
	for name, u := range f.uplinks {
		if u.gateway.IsValid() {
			gateways[name] = u.gateway
		}
	}
	return gateways
}

// findLocked lists the default routes, and brings each uplink up to date.
func (f *Finder) findLocked() {
	if len(f.uplinks) == 0 {
		return
	}
	f.listedAt = time.Now()
	routes, err := f.router.List(defaultRoutes)
	if err != nil {
		f.log.Warn("cannot find the gateways that dhcp stands for", "error", err)
		time.AfterFunc(time.Second, func() { signal(f.routesChanged) })
		return
	}
	for name, u := range f.uplinks {
		before := u.gateway
		u.link, _ = f.network.LinkByName(name.Interface)
		u.take(choose(routes, f.config, name, u))
		switch {
		case u.gateway == before:
		case u.gateway.IsValid():
			f.log.Info("an interface has a gateway", "interface", name.Interface, "via", u.gateway.String())
		default:
			f.log.Warn("an interface has lost its gateway", "interface", name.Interface, "via", before.String())
		}
	}
}

// take enters the gateway that the routes have now, which may be zero. A link that does not run
// keeps its last, so that its session fails as any other would, and serves its hold-down.
func (u *uplink) take(found netip.Addr, metric uint32) {
	switch {
	case found.IsValid():
		u.gateway = found
		u.metric = metric
		u.forgetAt = time.Time{}
	case !u.gateway.IsValid() || !u.link.Carrier:
		u.forgetAt = time.Time{}
	case u.forgetAt.IsZero():
		u.forgetAt = time.Now().Add(linger)
	case !time.Now().Before(u.forgetAt):
		u.gateway = netip.Addr{}
		u.forgetAt = time.Time{}
	}
}
