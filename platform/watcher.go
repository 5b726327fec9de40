package platform

import (
	"net/netip"
	"slices"
	"sync"
)

// maxNeighborChanges bounds a Watcher's memory. Past it, Links is set instead.
const maxNeighborChanges = 1 << 16

// maxItems bounds the links and addresses that a Watcher lists. Past it, it lists none.
const maxItems = 1 << 12

// Changes says what to look at again. Unless it is itemized, Links implies every neighbour.
type Changes struct {
	Links, Addresses bool
	Routes           bool // or rules
	Filters          bool // a qdisc came or went, or a tc filter went
	IPsec            bool // a policy
	Neighbors        []NeighborKey

	// Itemized is set if these lists have all that Links and Addresses stand for.
	// A link is listed as it was and as it became.
	Itemized         bool
	ChangedLinks     []Link
	ChangedAddresses []Address
}

func (c *Changes) addLink(link Link) {
	if link.Index != 0 {
		c.Links = true
		c.ChangedLinks = append(c.ChangedLinks, link)
	}
}

func (c *Changes) empty() bool {
	return !c.Links && !c.Addresses && !c.Routes && !c.Filters && !c.IPsec && len(c.Neighbors) == 0
}

// vague reports whether any link or address may have changed.
func (c *Changes) vague() bool { return (c.Links || c.Addresses) && !c.Itemized }

func (c *Changes) merge(more Changes) {
	c.Itemized = !c.vague() && !more.vague()
	c.Links = c.Links || more.Links
	c.Addresses = c.Addresses || more.Addresses
	c.Routes = c.Routes || more.Routes
	c.Filters = c.Filters || more.Filters
	c.IPsec = c.IPsec || more.IPsec
	c.Neighbors = append(c.Neighbors, more.Neighbors...)
	c.ChangedLinks = append(c.ChangedLinks, more.ChangedLinks...)
	c.ChangedAddresses = append(c.ChangedAddresses, more.ChangedAddresses...)
	if len(c.Neighbors) > maxNeighborChanges {
		c.Links = true
		c.Itemized = false
		c.Neighbors = nil
	}
	if !c.Itemized || len(c.ChangedLinks)+len(c.ChangedAddresses) > maxItems {
		c.Links = true
		c.Itemized = false
		c.ChangedLinks = nil
		c.ChangedAddresses = nil
	}
}

// A Watcher gathers changes until they are taken, so it never holds up the
// Network and never loses one.
type Watcher struct {
	network *Network
	ready   chan struct{}
	mu      sync.Mutex
	pending Changes
}

// Watch starts gathering changes, with those of every route.
func (n *Network) Watch() *Watcher {
	w := n.WatchWithoutRoutes()
	w.setInterest(routeInterest{all: true})
	return w
}

// WatchWithoutRoutes is Watch, but costs nothing however many routes change. Changes.Routes
// is then certain only for what FollowRoutes asks for.
func (n *Network) WatchWithoutRoutes() *Watcher {
	w := &Watcher{network: n, ready: make(chan struct{}, 1)}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.watchers[w] = struct{}{}
	return w
}

// FollowRoutes has the Watcher hear of all that may change how these addresses are
// routed, in place of the routes that it followed before.
func (w *Watcher) FollowRoutes(to []netip.Addr) {
	w.setInterest(routeInterest{covering: slices.Clone(to)})
}

func (w *Watcher) setInterest(interest routeInterest) {
	n := w.network
	n.interestMu.Lock()
	defer n.interestMu.Unlock()
	n.interests[w] = interest
	if interest.none() {
		delete(n.interests, w)
	}
	var union routeInterest
	for _, each := range n.interests {
		union.all = union.all || each.all
		union.covering = append(union.covering, each.covering...)
	}
	_ = n.routes.subscribe(union, 0) // it falls back on all routes, and so fails only once closed
}

// Ready receives when there may be something to Take.
func (w *Watcher) Ready() <-chan struct{} { return w.ready }

// Take returns what changed since the last call.
func (w *Watcher) Take() Changes {
	w.mu.Lock()
	defer w.mu.Unlock()
	changes := w.pending
	w.pending = Changes{}
	return changes
}

// Close stops gathering.
func (w *Watcher) Close() {
	w.setInterest(routeInterest{})
	w.network.mu.Lock()
	defer w.network.mu.Unlock()
	delete(w.network.watchers, w)
}

func (n *Network) publish(c Changes) {
	if c.empty() {
		return
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	for w := range n.watchers {
		w.mu.Lock()
		w.pending.merge(c)
		w.mu.Unlock()
		select {
		case w.ready <- struct{}{}:
		default:
		}
	}
}
