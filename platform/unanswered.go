package platform

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Unanswered reports whether the kernel has tried to resolve a neighbour and has given
// up, with no answer since. An entry that was only flushed is not unanswered.
func (n *Network) Unanswered(key NeighborKey) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	_, failed := n.failed[key]
	return failed
}

// noteFailureLocked keeps Unanswered current, after a message about key was absorbed,
// and reports whether its answer has changed.
//
// A flush marks entries as failed too. So failure counts only for one that was not
// resolved before, and only as news of the kernel's own: not from a dump, and not
// caused by a netlink request.
func (n *Network) noteFailureLocked(key NeighborKey, m syscall.NetlinkMessage, entryChanged bool) bool {
	if !key.Addr.IsValid() {
		return false
	}
	_, was := n.failed[key]
	_, resolved := n.neighbors[key.packed()]
	header, _ := decode[unix.NdMsg](m.Data)
	spontaneous := m.Header.Pid == 0 && m.Header.Flags&unix.NLM_F_MULTI == 0
	switch {
	case resolved || m.Header.Type == unix.RTM_DELNEIGH:
		delete(n.failed, key)
		return was
	case header.State&unix.NUD_FAILED != 0 && spontaneous && !entryChanged:
		n.failed[key] = struct{}{}
		return !was
	}
	return false
}
