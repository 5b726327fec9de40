package paths

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var addr = netip.MustParseAddr

// The links of a fakeHost.
const (
	lo = 1 + iota
	eth0
	eth1
	tun0
	red  // a VRF
	eth2 // in red
)

// A fakeHost simulates the kernel's tables.
type fakeHost struct {
	watchers        []*fakeWatcher
	unlockedLookups bool // they do not wait for kernelLock

	mu        sync.Mutex
	links     map[int]*platform.Link
	addresses []platform.Address
	routes    map[fakeRoute]platform.Hop
	neighbors map[platform.NeighborKey]platform.Neighbor
	solicited []platform.NeighborKey

	unanswered map[platform.NeighborKey]bool
	answered   time.Time       // by every neighbour; zero for just now
	flows      []platform.Flow // that were looked up
	ipsec      bool            // covers everything
	ipsecErr   error

	lostAt     time.Time
	kernelLock chan struct{} // unless nil, requests wait until it is closed
	followed   []netip.Addr
	resolved   int // how often a session has asked for its interface by name
}

// A fakeRoute is what a route lookup is answered by. Without a source it fits any.
type fakeRoute struct{ dst, source netip.Addr }

func newFakeHost() *fakeHost {
	h := &fakeHost{
		unanswered: map[platform.NeighborKey]bool{},
		links:      map[int]*platform.Link{},
		routes:     map[fakeRoute]platform.Hop{},
		neighbors:  map[platform.NeighborKey]platform.Neighbor{},
	}
	for _, link := range []platform.Link{
		{Index: lo, Name: "lo", Loopback: true},
		{Index: eth0, Name: "eth0", Ethernet: true},
		{Index: eth1, Name: "eth1", Ethernet: true},
		{Index: tun0, Name: "tun0", PointToPoint: true, NoARP: true},
		{Index: red, Name: "red", Ethernet: true, Kind: "vrf"},
		{Index: eth2, Name: "eth2", Ethernet: true, Master: red, VRF: red},
	} {
		link.Enabled = true
		link.Carrier = true
		link.MTU = 1500
		h.links[link.Index] = &link
	}
	h.addAddresses(eth0, "192.0.2.1/24", "fe80::1/64", "fd00::1/64", "2001:db8::1/64")
	h.addAddresses(eth1, "192.0.3.1/24", "fe80::1/64")
	h.addAddresses(tun0, "10.0.0.1/24")
	h.addAddresses(eth2, "192.0.2.101/24")
	h.addAddresses(lo, "127.0.0.1/8", "2001:db8:1::1/128")
	for _, link := range []int{eth0, eth1, eth2} {
		for _, neighbor := range []string{"192.0.2.2", "192.0.2.3", "192.0.3.2", "fe80::2", "fd00::2"} {
			key := platform.NeighborKey{Link: link, Addr: addr(neighbor)}
			h.neighbors[key] = platform.Neighbor{MAC: macOf(link, neighbor)}
		}
	}
	return h
}

func macOf(link int, neighbor string) [6]byte {
	b := addr(neighbor).As16()
	return [6]byte{2, byte(link), b[0], b[13], b[14], b[15]}
}

func (h *fakeHost) addAddresses(link int, prefixes ...string) {
	for _, text := range prefixes {
		prefix := netip.MustParsePrefix(text)
		h.addresses = append(h.addresses, platform.Address{Link: link, Addr: prefix.Addr(), Subnet: prefix.Masked()})
	}
}

func (h *fakeHost) flushAddresses(link int) {
	h.addresses = slices.DeleteFunc(h.addresses, func(a platform.Address) bool { return a.Link == link })
}

func (h *fakeHost) route(dst string, link int, gateway, source string) {
	h.routes[fakeRoute{dst: addr(dst)}] = platform.Hop{Link: link, Gateway: addr(gateway), Source: addr(source)}
}

func (h *fakeHost) Link(index int) (platform.Link, bool) {
	return h.findLink(func(link *platform.Link) bool { return link.Index == index })
}

func (h *fakeHost) LinkByName(name string) (platform.Link, bool) {
	h.mu.Lock()
	h.resolved++
	h.mu.Unlock()
	return h.findLink(func(link *platform.Link) bool { return link.Name == name })
}

func (h *fakeHost) findLink(matches func(*platform.Link) bool) (platform.Link, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, link := range h.links {
		if matches(link) {
			return *link, true
		}
	}
	return platform.Link{}, false
}

func (h *fakeHost) Addresses() iter.Seq[platform.Address] {
	return h.addressesBut(func(platform.Address) bool { return false })
}

func (h *fakeHost) Owners(owned netip.Addr) iter.Seq[platform.Address] {
	return h.addressesBut(func(a platform.Address) bool { return a.Addr != owned })
}

func (h *fakeHost) Facing(peer netip.Addr) iter.Seq[platform.Address] {
	return h.addressesBut(func(a platform.Address) bool { return !a.Subnet.Contains(peer) })
}

func (h *fakeHost) addressesBut(unwanted func(platform.Address) bool) iter.Seq[platform.Address] {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Values(slices.DeleteFunc(slices.Clone(h.addresses), unwanted))
}

func (h *fakeHost) Lookup(dst, source netip.Addr, _ int) (platform.Hop, error) {
	if !h.unlockedLookups {
		h.awaitKernel()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, route := range []fakeRoute{{dst, source}, {dst: dst}} {
		if hop, ok := h.routes[route]; ok {
			return hop, nil
		}
	}
	return platform.Hop{}, unix.ENETUNREACH
}

func (h *fakeHost) Neighbor(key platform.NeighborKey) (platform.Neighbor, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	neighbor, ok := h.neighbors[key]
	return neighbor, ok
}

func (h *fakeHost) Solicit(key platform.NeighborKey) error {
	h.awaitKernel()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.solicited = append(h.solicited, key)
	return nil
}

func (h *fakeHost) HasSiblings(a platform.Address) bool {
	return len(slices.Collect(h.addressesBut(func(b platform.Address) bool {
		return b.Link != a.Link || b.Addr.Is4() != a.Addr.Is4() ||
			b.Addr.IsLinkLocalUnicast() != a.Addr.IsLinkLocalUnicast()
	}))) > 1
}

func (h *fakeHost) LookupFlow(flow platform.Flow, link int) (platform.Hop, error) {
	h.mu.Lock()
	h.flows = append(h.flows, flow)
	h.mu.Unlock()
	return h.Lookup(flow.Dst.Addr(), flow.Src.Addr(), link)
}

func (h *fakeHost) UnderIPsec(_, _ netip.AddrPort) (bool, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.ipsec, h.ipsecErr
}

func (h *fakeHost) Answered(platform.NeighborKey) time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return cmp.Or(h.answered, time.Now())
}

func (h *fakeHost) Unanswered(key platform.NeighborKey) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.unanswered[key]
}

func (h *fakeHost) awaitKernel() {
	h.mu.Lock()
	lock := h.kernelLock
	h.mu.Unlock()
	if lock != nil {
		<-lock
	}
}

func (h *fakeHost) LostAt() time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.lostAt
}

func (h *fakeHost) watch() watcher {
	w := &fakeWatcher{host: h, ready: make(chan struct{}, 1)}
	h.watchers = append(h.watchers, w)
	return w
}

type fakeWatcher struct {
	host    *fakeHost
	ready   chan struct{}
	changes platform.Changes
}

func (w *fakeWatcher) Ready() <-chan struct{} { return w.ready }
func (w *fakeWatcher) Take() platform.Changes { return w.changes }
func (w *fakeWatcher) Close()                 {}

func (w *fakeWatcher) FollowRoutes(to []netip.Addr) {
	w.host.mu.Lock()
	defer w.host.mu.Unlock()
	w.host.followed = to
}

// A rig is a Table on a fakeHost and a fake clock. It is that table's Engine too.
type rig struct {
	*testing.T
	host   *fakeHost
	table  *Table
	events chan hal.Event

	mu        sync.Mutex
	installed map[wire.Discriminator]Route
	sessions  map[wire.Discriminator]hal.Session
	refusal   error // of routes that are not framed
}

func withRig(t *testing.T, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, host: newFakeHost(), installed: map[wire.Discriminator]Route{}}
		r.sessions = map[wire.Discriminator]hal.Session{}
		r.events = make(chan hal.Event, 16)
		capabilities := hal.Capabilities{Name: "fake", Capacity: 3, Features: ^hal.Features(0)}
		r.table = newTable(capabilities, r.host, r.host.watch, r, r.events)
		defer r.table.Stop()
		test(r)
	})
}

func (r *rig) Admit(route Route) error {
	if route.Framed {
		return nil
	}
	return r.refusal
}

func resolveSession(h host, s hal.Session, last Route) Route {
	return resolve(h, AddressingOf(s), last)
}

func (r *rig) Installed(e *Entry) (hal.Session, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sessions[e.ID], nil
}

func (r *rig) Install(e *Entry, s hal.Session, _ Route) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.installed[e.ID] = e.Route()
	r.sessions[e.ID] = s
	return nil
}

func (r *rig) Uninstall(e *Entry) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.installed, e.ID)
	return nil
}

// change edits the host, says that anything may have changed, and waits until the table has followed.
func (r *rig) change(edit func(*fakeHost)) {
	r.announce(platform.Changes{Links: true, IPsec: true}, edit)
}

// announce is change with a given account of the edit.
func (r *rig) announce(changes platform.Changes, edit func(*fakeHost)) {
	synctest.Wait()
	r.host.mu.Lock()
	edit(r.host)
	r.host.mu.Unlock()
	for _, w := range r.host.watchers {
		w.changes = changes
		w.ready <- struct{}{}
	}
	synctest.Wait()
}

func (r *rig) program(s hal.Session, state wire.State) {
	r.Helper()
	s.Packet.State = state
	if err := r.table.Program(s); err != nil {
		r.Fatal(err)
	}
	synctest.Wait()
}

func (r *rig) routeOf(s hal.Session) Route {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.installed[s.ID()]
}

// expectPath checks that a session sends by link, from local.
func (r *rig) expectPath(s hal.Session, link int, local string) {
	r.Helper()
	if got := r.routeOf(s); got.Fault != hal.NoFault || got.Link != link || got.Local != addr(local) {
		r.Errorf("the route is %+v, and should be by link %d from %s", got, link, local)
	}
}

// reported returns the locations that were reported since the last call.
func (r *rig) reported() (all []hal.Location) {
	for synctest.Wait(); len(r.events) > 0; synctest.Wait() {
		event := <-r.events
		all = append(all, *event.Location)
	}
	return all
}

func (r *rig) expectReport(fault hal.Fault) {
	r.Helper()
	if all := r.reported(); len(all) == 0 || all[len(all)-1].Fault != fault {
		r.Errorf("the reports are %+v, and should end in fault %d", all, fault)
	}
}

func singleHop(peer, link string) hal.Session {
	return hal.Session{Path: hal.Path{Peer: addr(peer), Interface: link}, Packet: wire.Packet{MyDiscriminator: 1}}
}

func multihop(peer string) hal.Session {
	s := singleHop(peer, "")
	s.Path.Multihop = true
	return s
}

func byGateway(peer, via, link string) hal.Session {
	s := multihop(peer)
	s.NextHop = hal.NextHop{Via: addr(via), Interface: link}
	return s
}
