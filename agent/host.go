package agent

import (
	"net/netip"
	"sync"

	"github.com/bfd-agent/bfd-agent/agent/internal/lag"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A kernel is what the followers need of Linux.
type kernel struct {
	network    track.Network
	openRouter track.OpenRouter
	lags       lag.Kernel
	// follow calls changed after each change of links or addresses, until stop is called.
	follow func(changed func()) (stop func())
}

func linuxKernel(n *platform.Network) kernel {
	return kernel{
		network:    n,
		openRouter: track.OpenKernel,
		lags:       lag.Linux{Network: n},
		follow:     func(changed func()) func() { return followHost(n, changed) },
	}
}

// A host is the plan.Host of a network.
type host struct{ network track.Network }

func (h host) RealName(iface string) (string, bool) {
	link, exists := h.network.LinkByName(iface)
	return link.Name, exists
}

func (h host) VRF(iface string) (string, bool) {
	link, exists := h.network.LinkByName(iface)
	vrf, _ := h.network.Link(link.VRF)
	return vrf.Name, exists
}

func (h host) Facing(path hal.Path) (names []string) {
	if path.Multihop {
		return nil
	}
	for a := range h.network.Facing(path.Peer) {
		link, _ := h.network.Link(a.Link)
		vrf, _ := h.network.Link(link.VRF)
		switch {
		case path.Interface != "" && link.Name != path.Interface:
		case path.Interface == "" && vrf.Name != path.VRF:
		case path.Local.IsValid() && a.Addr != path.Local:
		default:
			names = append(names, link.Name)
		}
	}
	return names
}

func (h host) Owns(addr netip.Addr) bool {
	for range h.network.Owners(addr) {
		return true
	}
	return false
}

func (h host) Sources(iface string, peer netip.Addr) (sources []netip.Addr) {
	link, _ := h.network.LinkByName(iface)
	for a := range h.network.Facing(peer) {
		if a.Link == link.Index && !a.Temporary {
			sources = append(sources, a.Addr)
		}
	}
	return sources
}

func (h host) Link(iface string) plan.Link {
	link, exists := h.network.LinkByName(iface)
	return plan.Link{Exists: exists, Enabled: link.Enabled, Carrier: link.Carrier}
}

func followHost(network *platform.Network, changed func()) (stop func()) {
	watcher := network.WatchWithoutRoutes()
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-watcher.Ready():
			}
			changes := watcher.Take()
			if changes.Links || changes.Addresses {
				changed()
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
		watcher.Close()
	}
}
