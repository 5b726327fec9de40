// Package simtest simulates a host for tests on a fake clock: its links and routing
// table, a HAL that keeps the contract, and a gateway with BFD beyond each link.
//
// Link n is called ethN. It has the addresses 10.0.n.1 and 10.0.n.11, and its gateway is
// 10.0.n.2, which also routes IPv6 as fd00:n::2. Its subnets can move to the spare link altN.
// One lock guards a World, and any goroutine may use it.
package simtest

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Tick is how often the World sends packets and runs its timers.
const Tick = 100 * time.Millisecond

// Peer returns the address of the gateway on link n.
func Peer(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n), 2}) }

// Peer6 returns that gateway's IPv6 address, at which it has no BFD.
func Peer6(n int) netip.Addr { return netip.AddrFrom16([16]byte{0xfd, 0, 0, byte(n), 15: 2}) }

// LinkOf returns the number of the link whose subnet would have an address.
func LinkOf(addr netip.Addr) int {
	if addr.Is4() {
		return int(addr.As4()[2])
	}
	return int(addr.As16()[3])
}

// Primary returns the first address of link n.
func Primary(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n), 1}) }

// Secondary returns the other address of link n.
func Secondary(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n), 11}) }

// Name returns the name of link n.
func Name(n int) string { return fmt.Sprint("eth", n) }

// A Condition is what a test can do to one link. All is well while it is zero.
type Condition struct {
	Disabled  bool // the link is set down
	NoCarrier bool
	NoAddress bool
	Cut       bool // nothing passes, though there is carrier
	Tunnel    bool // the link has no ARP
	Moved     bool // its addresses and its gateway are on its spare link
	Refused   bool // the HAL takes no session with the gateway
	// ShutDown has the gateway say AdminDown. With Silent it says so only once.
	ShutDown, Silent bool
}

// Passes reports whether packets get through.
func (c Condition) Passes() bool { return !c.Disabled && !c.NoCarrier && !c.NoAddress && !c.Cut }

type link struct {
	flushedAt time.Time
	Condition
	answered time.Time
	// speakers are the gateway's sessions, by our address.
	speakers map[netip.Addr]*speaker
	flaps    int
}

// A World is one host and its surroundings. It outlives the agents that run on it.
type World struct {
	// Durable has sessions outlive their agent, for up to OrphanTimeout. Set both before
	// the first agent attaches.
	Durable       bool
	OrphanTimeout time.Duration
	// ListTime is how long it takes to list the routes.
	ListTime time.Duration

	mu        sync.Mutex
	links     []*link
	sessions  map[wire.Discriminator]*session
	routes    []entry // by metric
	omits     func(platform.Route) bool
	rules     []platform.Rule
	onHop     func(via netip.Addr, joins bool)
	agent     *Agent // nil while none is attached
	agentLeft time.Time
	dumps     int // of the routes
}

// New returns a World with links 0 to n-1, which runs until the test ends. Call it inside
// a synctest bubble.
func New(t *testing.T, n int) *World {
	w := &World{
		OrphanTimeout: time.Minute,
		sessions:      map[wire.Discriminator]*session{},
	}
	for i := range n {
		w.links = append(w.links, &link{speakers: newSpeakers(i)})
	}
	go func() {
		for {
			select {
			case <-t.Context().Done():
				return
			case <-time.After(Tick):
				w.tick()
			}
		}
	}()
	return w
}

// Pass lets time pass, and waits until all that this caused has happened.
func Pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Set puts link n into a condition.
func (w *World) Set(n int, c Condition) {
	w.mu.Lock()
	l := w.links[n]
	old := l.Condition
	l.Condition = c
	if c.ShutDown != old.ShutDown {
		w.configureSpeakersLocked(n)
	}
	if c.Disabled && !old.Disabled || c.NoAddress && !old.NoAddress || c.Moved != old.Moved {
		w.flushRoutesLocked(n)
	}
	w.relocateLocked(netip.Addr{})
	var changed func()
	if w.agent != nil {
		changed = w.agent.hostChanged
	}
	w.mu.Unlock()
	seen := c.Disabled != old.Disabled || c.NoCarrier != old.NoCarrier || c.NoAddress != old.NoAddress ||
		c.Moved != old.Moved
	if changed != nil && seen {
		changed()
	}
	synctest.Wait()
}

// Flaps returns how often the gateway on link n has seen a session leave Up.
func (w *World) Flaps(n int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.links[n].flaps
}

// LastHeard returns the state in the last packet that the gateway on link n had from the
// link's first address, and false if it has had none.
func (w *World) LastHeard(n int) (wire.State, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := w.links[n].speakers[Primary(n)]
	return s.lastHeard, !s.heardAt.IsZero()
}

// linkOfLocked returns the number of the link whose subnet has addr.
func (w *World) linkOfLocked(addr netip.Addr) (int, bool) {
	for n := range w.links {
		if netip.PrefixFrom(Peer(n), 24).Contains(addr) || netip.PrefixFrom(Peer6(n), 64).Contains(addr) {
			return n, true
		}
	}
	return 0, false
}

// Link is that of platform.Network. Link n has the index n+1, and the spare links follow.
func (w *World) Link(index int) (platform.Link, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if index < 1 || index > 2*len(w.links) {
		return platform.Link{}, false
	}
	l := w.links[w.numberAt(index)]
	return platform.Link{
		Index:    index,
		Name:     w.nameAt(index),
		Ethernet: !l.Tunnel,
		Enabled:  !l.Disabled,
		Carrier:  !l.Disabled && !l.NoCarrier,
	}, true
}

// numberAt returns the number of the link with an index, or of the one whose spare that is.
func (w *World) numberAt(index int) int { return (index - 1) % len(w.links) }

func (w *World) nameAt(index int) string {
	if index > len(w.links) {
		return fmt.Sprint("alt", w.numberAt(index))
	}
	return Name(index - 1)
}

// indexLocked returns the index of the link that has the subnets of link n now.
func (w *World) indexLocked(n int) int {
	if w.links[n].Moved {
		return len(w.links) + n + 1
	}
	return n + 1
}

// LinkByName is that of platform.Network.
func (w *World) LinkByName(name string) (platform.Link, bool) {
	return w.Link(w.indexOf(name))
}

// indexOf returns the index of a link, or zero.
func (w *World) indexOf(name string) int {
	for index := 1; index <= 2*len(w.links); index++ {
		if w.nameAt(index) == name {
			return index
		}
	}
	return 0
}

// numberOf returns the number of a link or of the one whose spare it is, or -1.
func (w *World) numberOf(name string) int { return w.numberAt(w.indexOf(name)) }

// Facing is that of platform.Network.
func (w *World) Facing(peer netip.Addr) iter.Seq[platform.Address] {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Values(w.facingLocked(peer))
}

func (w *World) facingLocked(peer netip.Addr) []platform.Address {
	n, ok := w.linkOfLocked(peer)
	if !ok || w.links[n].NoAddress {
		return nil
	}
	return []platform.Address{{Link: w.indexLocked(n), Addr: Primary(n)}, {Link: w.indexLocked(n), Addr: Secondary(n)}}
}

// Owners is that of platform.Network.
func (w *World) Owners(addr netip.Addr) iter.Seq[platform.Address] {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Values(w.ownersLocked(addr))
}

func (w *World) ownersLocked(addr netip.Addr) []platform.Address {
	return slices.DeleteFunc(w.facingLocked(addr), func(a platform.Address) bool { return a.Addr != addr })
}

// Lookup is that of platform.Network. Only connected networks have routes.
func (w *World) Lookup(dst, _ netip.Addr, _ int) (platform.Hop, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n, ok := w.linkOfLocked(dst)
	if !ok || w.links[n].NoAddress || w.links[n].Disabled {
		return platform.Hop{}, unix.ENETUNREACH
	}
	return platform.Hop{Link: w.indexLocked(n), Source: Primary(n)}, nil
}

// Solicit is that of platform.Network. A gateway in reach answers at once.
func (w *World) Solicit(key platform.NeighborKey) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	l := w.links[w.numberAt(key.Link)]
	if l.Passes() && w.isGatewayLocked(key) {
		l.answered = time.Now()
	}
	return nil
}

// Answered is that of platform.Network.
func (w *World) Answered(key platform.NeighborKey) time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.isGatewayLocked(key) {
		return time.Time{}
	}
	return w.links[w.numberAt(key.Link)].answered
}

func (w *World) isGatewayLocked(key platform.NeighborKey) bool {
	n := w.numberAt(key.Link)
	return key.Link == w.indexLocked(n) && (key.Addr == Peer(n) || key.Addr == Peer6(n))
}
