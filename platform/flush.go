package platform

import "time"

// The kernel flushes the routes of a link that is shut or loses its last address, and
// announces only the cause. With a big table that takes long, and all the while it holds
// the lock that most netlink requests need.

// FlushedAt returns when the kernel may last have removed routes by a link without a word.
// That is now if the link is gone.
func (n *Network) FlushedAt(link int) time.Time {
	if _, exists := n.Link(link); !exists {
		return time.Now()
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.flushedAt[link]
}

// LostAt returns when any link last stopped running or lost an address.
func (n *Network) LostAt() time.Time {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.lostAt
}

// noteLinkLocked takes in a link's change. A state is zero if the link does not exist.
// The news of a flush comes before the flush, so the link's return counts as one too:
// only then is it surely over.
func (n *Network) noteLinkLocked(before, after Link) {
	if before.Enabled && !after.Enabled || before.Carrier && !after.Carrier {
		n.lostAt = time.Now()
	}
	switch {
	case after.Index == 0:
		delete(n.flushedAt, before.Index)
	case before.Index == 0 || before.Enabled != after.Enabled || before.Master != after.Master:
		n.flushedAt[after.Index] = time.Now()
	}
}

// noteAddressLocked takes in an address that has come or gone. IPv6 keeps its routes as
// long as it runs on the link, which the link-local address shows.
func (n *Network) noteAddressLocked(a Address, removed bool) {
	firstOrLast := n.addresses.perLink[a.class()] == 1
	if removed {
		n.lostAt = time.Now()
		firstOrLast = n.addresses.perLink[a.class()] == 0
	}
	_, linkExists := n.flushedAt[a.Link]
	if linkExists && firstOrLast && (a.Addr.Is4() || a.Addr.IsLinkLocalUnicast()) {
		n.flushedAt[a.Link] = time.Now()
	}
}
