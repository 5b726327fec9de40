package paths

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Each check reports whether all is well, and gives the route a fault if not.

func running(link platform.Link) bool { return link.Enabled && link.Carrier }

func (r *resolver) checkCarrier(link platform.Link) bool {
	switch {
	case !link.Enabled:
		r.fail(hal.LinkDown, "interface %s is down", link.Name)
	case !link.Carrier:
		r.fail(hal.LinkDown, "interface %s has no carrier", link.Name)
	}
	return running(link)
}

// checkLocal is for the path's own local address, if it has one.
func (r *resolver) checkLocal() bool {
	if r.path.Local.IsValid() && !r.owns(r.path.Local) {
		r.fail(hal.NoAddress, "%v is not an address of this host", r.path.Local)
		return false
	}
	return true
}

// checkVRF is for the VRF's own device. While that is down the host's traffic stops, though its
// interfaces would pass our frames.
func (r *resolver) checkVRF() bool {
	vrf, inVRF := r.host.Link(r.route.Table)
	if inVRF && !vrf.Enabled {
		r.fail(hal.LinkDown, "VRF %s is down", vrf.Name)
		return false
	}
	return true
}

// checkPeer refuses a session of the host with itself, which would be Up whatever the link does.
func (r *resolver) checkPeer() bool {
	for a := range r.host.Owners(r.path.Peer) {
		if r.counts(a) {
			r.failForOwnPeer()
			return false
		}
	}
	return true
}

func (r *resolver) failForOwnPeer() (platform.Link, bool) {
	r.route.spansLinks = true
	return r.fail(hal.NoRoute, "%v is this host's own address", r.path.Peer)
}
