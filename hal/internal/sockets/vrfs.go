package sockets

import (
	"iter"

	"github.com/bfd-agent/bfd-agent/platform"
)

// maxIdleVRFs bounds the VRFs that are listened in without a session. Each costs 18 descriptors.
const maxIdleVRFs = 1024

// ListenInVRFs takes the BFD ports in every VRF among links, and gives them up in those that have
// gone. A socket hears only its own VRF, and a peer may speak first in one that has no session.
func (set *Set) ListenInVRFs(links iter.Seq[platform.Link]) {
	set.mu.Lock()
	defer set.mu.Unlock()
	present := map[int]string{}
	for link := range links {
		if link.Kind == "vrf" {
			present[link.Index] = link.Name
		}
	}
	for vrf := range set.vrfs {
		if present[vrf] == "" {
			delete(set.vrfs, vrf)
			set.leaveLocked(socketGroup{vrf: vrf})
		}
	}
	for vrf, name := range present {
		if set.vrfs[vrf] {
			continue
		}
		if len(set.vrfs) == maxIdleVRFs {
			set.log.Warn("past a limit of VRFs, the others hear no peer until they have a session", "limit",
				maxIdleVRFs)
			return
		}
		err := set.useLocked(socketGroup{vrf: vrf})
		if err != nil {
			set.leaveLocked(socketGroup{vrf: vrf})
			set.log.Warn("cannot listen in a VRF", "vrf", name, "error", err)
			continue
		}
		set.vrfs[vrf] = true
	}
}
