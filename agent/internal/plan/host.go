package plan

import (
	"net/netip"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A Host tells what this host's interfaces and addresses are like now. The manager's loop
// asks it, so it answers from memory.
type Host interface {
	// RealName returns the name of the interface that has a name or altname, and whether there is one.
	RealName(iface string) (name string, exists bool)
	// VRF returns the VRF of an interface, and whether there is such an interface.
	VRF(iface string) (vrf string, exists bool)
	// Facing returns the interfaces that have the path's peer in one of their subnets,
	// and that fit what else the path names.
	Facing(hal.Path) []string
	// Owns reports whether an address is one of the host's.
	Owns(netip.Addr) bool
	// Sources returns the addresses of an interface that have a peer in their subnets.
	Sources(iface string, peer netip.Addr) []netip.Addr
	// Link tells how an interface is. It is zero if there is no such interface.
	Link(iface string) Link
}

// A Link is the state of an interface.
type Link struct{ Exists, Enabled, Carrier bool }

// UnknownHost rules nothing out.
type UnknownHost struct{}

// RealName implements Host.
func (UnknownHost) RealName(iface string) (string, bool) { return iface, true }

// VRF implements Host.
func (UnknownHost) VRF(string) (string, bool) { return "", false }

// Facing implements Host.
func (UnknownHost) Facing(hal.Path) []string { return nil }

// Owns implements Host.
func (UnknownHost) Owns(netip.Addr) bool { return true }

// Sources implements Host.
func (UnknownHost) Sources(string, netip.Addr) []netip.Addr { return nil }

// Link implements Host.
func (UnknownHost) Link(string) Link { return Link{} }

// A watchedHost notes whether it was asked anything.
type watchedHost struct {
	Host
	asked bool
}

// RealName counts as asked only if the answer may change: an altname can come, go or move.
func (h *watchedHost) RealName(iface string) (string, bool) {
	name, exists := h.Host.RealName(iface)
	h.asked = h.asked || !exists || name != iface
	return name, exists
}

func (h *watchedHost) VRF(iface string) (string, bool) {
	h.asked = true
	return h.Host.VRF(iface)
}

func (h *watchedHost) Facing(path hal.Path) []string {
	h.asked = true
	return h.Host.Facing(path)
}

func (h *watchedHost) Owns(addr netip.Addr) bool {
	h.asked = true
	return h.Host.Owns(addr)
}

// realName returns the one name by which an interface is known in a plan.
func realName(iface string, host Host) string {
	if iface == "" || config.CardOf(iface) != "" {
		return iface
	}
	name, exists := host.RealName(iface)
	if !exists {
		return iface
	}
	return name
}
