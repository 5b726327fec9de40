package plan

import (
	"net/netip"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A Host tells what this host's interfaces and addresses are like now. The manager's loop
// asks it, so it answers from memory.
type Host interface {
	// VRF returns the VRF of an interface, and whether there is such an interface.
	VRF(iface string) (vrf string, exists bool)
	// Facing returns the interfaces that have the path's peer in one of their subnets,
	// and that fit what else the path names.
	Facing(hal.Path) []string
	// Owns reports whether an address is one of the host's.
	Owns(netip.Addr) bool
}

// UnknownHost rules nothing out.
type UnknownHost struct{}

// VRF implements Host.
func (UnknownHost) VRF(string) (string, bool) { return "", false }

// Facing implements Host.
func (UnknownHost) Facing(hal.Path) []string { return nil }

// Owns implements Host.
func (UnknownHost) Owns(netip.Addr) bool { return true }

// A watchedHost notes whether it was asked anything.
type watchedHost struct {
	Host
	asked bool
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
