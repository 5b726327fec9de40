package platform

import "sync"

// maxNeighborChanges bounds a Watcher's memory. Past it, Links is set instead.
const maxNeighborChanges = 1 << 16

// Changes says what to look at again. Links implies every neighbour.
type Changes struct {
	Links, Addresses bool
	Routes           bool // or rules
	Filters          bool // a qdisc came or went, or a tc filter went
	IPsec            bool // a policy
	Neighbors        []NeighborKey
}

// A Watcher gathers changes until they are taken, so it never holds up the
// Network and never loses one.
type Watcher struct {
	network *Network
	ready   chan struct{}
	mu      sync.Mutex
	pending Changes
}

// Watch starts gathering changes.
func (n *Network) Watch() *Watcher {
	w := &Watcher{network: n, ready: make(chan struct{}, 1)}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.watchers[w] = struct{}{}
	return w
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
	w.network.mu.Lock()
	defer w.network.mu.Unlock()
	delete(w.network.watchers, w)
}

func (n *Network) publish(c Changes) {
	if !c.Links && !c.Addresses && !c.Routes && !c.Filters && !c.IPsec && len(c.Neighbors) == 0 {
		return
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	for w := range n.watchers {
		w.mu.Lock()
		p := &w.pending
		p.Links = p.Links || c.Links
		p.Addresses = p.Addresses || c.Addresses
		p.Routes = p.Routes || c.Routes
		p.Filters = p.Filters || c.Filters
		p.IPsec = p.IPsec || c.IPsec
		p.Neighbors = append(p.Neighbors, c.Neighbors...)
		if len(p.Neighbors) > maxNeighborChanges {
			p.Links = true
			p.Neighbors = nil
		}
		w.mu.Unlock()
		select {
		case w.ready <- struct{}{}:
		default:
		}
	}
}
