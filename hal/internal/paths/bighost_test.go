package paths

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const remote = "198.51.100.9"

// changeLink edits one link, and announces just that.
func (r *rig) changeLink(index int, edit func(*fakeHost, *platform.Link)) {
	before, _ := r.host.Link(index)
	changes := platform.Changes{Links: true, Itemized: true, ChangedLinks: []platform.Link{before, {}}}
	r.announce(changes, func(h *fakeHost) {
		edit(h, h.links[index])
		changes.ChangedLinks[1] = *h.links[index]
	})
}

func (r *rig) removeAddress(address string) {
	gone := slices.Collect(r.host.Owners(addr(address)))
	r.announce(platform.Changes{Addresses: true, Itemized: true, ChangedAddresses: gone}, func(h *fakeHost) {
		h.addresses = slices.DeleteFunc(h.addresses, func(a platform.Address) bool { return a.Addr == addr(address) })
	})
}

func shut(_ *fakeHost, link *platform.Link) { link.Enabled = false }

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestAChangeElsewhereResolvesNoSession(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(singleHop("192.0.2.2", "eth0"), wire.Up)
		before := r.host.resolved
		r.changeLink(eth1, shut)
		r.removeAddress("192.0.3.1")
		pass(time.Minute)
		if r.host.resolved != before || len(r.host.followed) > 0 {
			t.Errorf("it was resolved %d times, and follows %v", r.host.resolved-before, r.host.followed)
		}
	})
}

func TestEachSessionHearsOfWhatItDependsOn(t *testing.T) {
	borrowing := singleHop("fd00::2", "eth0")
	borrowing.Path.Local = addr("2001:db8:1::1")
	rename := func(name string) func(*fakeHost, *platform.Link) {
		return func(_ *fakeHost, link *platform.Link) { link.Name = name }
	}
	for name, test := range map[string]struct {
		session hal.Session
		change  func(*rig)
		want    hal.Fault
	}{
		"its link":       {singleHop("192.0.2.2", "eth0"), func(r *rig) { r.changeLink(eth0, shut) }, hal.LinkDown},
		"its found link": {singleHop("192.0.2.2", ""), func(r *rig) { r.changeLink(eth0, shut) }, hal.LinkDown},
		"its address": {
			singleHop("192.0.2.2", "eth0"), func(r *rig) { r.removeAddress("192.0.2.1") }, hal.NoAddress,
		},
		"a source on lo": {borrowing, func(r *rig) { r.removeAddress("2001:db8:1::1") }, hal.NoAddress},
		"its next hop":   {byGateway(remote, "192.0.3.2", ""), func(r *rig) { r.changeLink(eth1, shut) }, hal.LinkDown},
		"its name goes": {
			singleHop("192.0.2.2", "eth0"), func(r *rig) { r.changeLink(eth0, rename("wan")) }, hal.NoInterface,
		},
		"its name comes": {
			singleHop("192.0.2.2", "wan"), func(r *rig) { r.changeLink(eth0, rename("wan")) }, hal.NoFault,
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.program(test.session, wire.Up)
				r.reported()
				test.change(r)
				r.expectReport(test.want)
			})
		})
	}
}

// withRoutedSession has a multihop session Up by eth0.
func withRoutedSession(t *testing.T, test func(*rig, hal.Session)) {
	withRig(t, func(r *rig) {
		r.change(func(h *fakeHost) { h.route(remote, eth0, "192.0.2.2", "192.0.2.1") })
		s := multihop(remote)
		r.program(s, wire.Up)
		pass(routeRest)
		test(r, s)
	})
}

func TestRoutesAreFollowedWhileASessionNeedsThem(t *testing.T) {
	withRoutedSession(t, func(r *rig, s hal.Session) {
		followed := slices.SortedFunc(slices.Values(r.host.followed), netip.Addr.Compare)
		if want := []netip.Addr{addr("192.0.2.1"), addr(remote)}; !slices.Equal(followed, want) {
			t.Errorf("it follows %v, want %v", followed, want)
		}

		// A link that returns brings its next hops back, and no route says so.
		r.changeLink(eth1, func(h *fakeHost, _ *platform.Link) { h.route(remote, eth1, "192.0.3.2", "192.0.3.1") })
		pass(routeRest)
		r.expectPath(s, eth1, "192.0.2.1")

		if err := r.table.Remove(s.ID()); err != nil {
			t.Fatal(err)
		}
		pass(routeRest)
		if len(r.host.followed) > 0 {
			t.Errorf("it still follows %v", r.host.followed)
		}
	})
}

// flush shuts a link, and has lookups wait until the function that it returns is called.
func (r *rig) flush(index int) (finish func()) {
	lock := make(chan struct{})
	r.changeLink(index, func(h *fakeHost, link *platform.Link) {
		link.Enabled = false
		h.lostAt = time.Now()
		h.kernelLock = lock
		h.route(remote, eth1, "192.0.3.2", "192.0.3.1")
	})
	return func() { close(lock) }
}

func TestTheStackCarriesASessionThroughAFlush(t *testing.T) {
	withRoutedSession(t, func(r *rig, s hal.Session) {
		key := r.routeOf(s).Key
		finish := r.flush(eth0)
		pass(patience)
		route := r.routeOf(s)
		if !route.Sends() || route.Stack != busyReason || route.Framed || route.Key != key {
			t.Errorf("during the flush the route is %+v", route)
		}
		if err := route.StackRefusal("ebpf"); !errors.Is(err, ErrNeedsStack) {
			t.Errorf("a backend without a stack is told %v", err)
		}

		start := time.Now()
		r.program(s, wire.Up)
		if waited := time.Since(start); waited > 0 {
			t.Errorf("Program has waited %v", waited)
		}

		finish()
		r.expectPath(s, eth1, "192.0.2.1")
		if route := r.routeOf(s); route.Stack != "" || !route.Framed {
			t.Errorf("after the flush the route is %+v", route)
		}
	})
}

func TestTheStackResolvesTheBackupGatewayDuringAFlush(t *testing.T) {
	withRoutedSession(t, func(r *rig, s hal.Session) {
		gateway := platform.NeighborKey{Link: eth1, Addr: addr("192.0.3.2")}
		r.change(func(h *fakeHost) {
			h.unlockedLookups = true
			delete(h.neighbors, gateway)
		})
		finish := r.flush(eth0)
		pass(patience)
		if route := r.routeOf(s); !route.Sends() || route.Stack != busyReason {
			t.Errorf("during the flush the route is %+v", route)
		}
		r.change(func(h *fakeHost) { h.neighbors[gateway] = platform.Neighbor{MAC: macOf(eth1, "192.0.3.2")} })
		finish()
		r.expectPath(s, eth1, "192.0.2.1")
	})
}

func TestALookupThatOvertakesTheFlushIsRepeated(t *testing.T) {
	withRoutedSession(t, func(r *rig, s hal.Session) {
		r.changeLink(eth0, func(h *fakeHost, link *platform.Link) {
			link.Enabled = false
			h.lostAt = time.Now()
		})
		pass(5 * routeRest)
		r.announce(platform.Changes{}, func(h *fakeHost) { h.route(remote, eth1, "192.0.3.2", "192.0.3.1") })
		pass(routeRest)
		r.expectPath(s, eth1, "192.0.2.1")
	})
}

func TestASessionSitsOutTheFlushOfAnotherLink(t *testing.T) {
	withRoutedSession(t, func(r *rig, s hal.Session) {
		before := r.routeOf(s)
		finish := r.flush(tun0)
		pass(time.Second)
		if route := r.routeOf(s); route != before {
			t.Errorf("during the flush the route is %+v", route)
		}
		finish()
		r.expectPath(s, eth1, "192.0.2.1")
	})
}

func TestASlowLookupIsWaitedForIfNoLinkWasLost(t *testing.T) {
	withRig(t, func(r *rig) {
		lock := make(chan struct{})
		r.change(func(h *fakeHost) {
			h.route(remote, eth0, "192.0.2.2", "192.0.2.1")
			h.kernelLock = lock
		})
		time.AfterFunc(time.Second, func() { close(lock) })
		s := multihop(remote)
		s.Path.Local = addr("192.0.2.1")
		r.program(s, wire.Up)
		r.expectPath(s, eth0, "192.0.2.1")
	})
}
