// Package auto is the HAL of a Linux host. It runs each session in the kernel if
// it can and in software if not, says why, and moves the session when that changes.
//
// The software backend is always there, since it owns the BFD ports and counts
// what belongs to no session. It is also the kernel's safety net.
package auto

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/software"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Open opens the backends that mode allows: "auto", "ebpf" or "software". The
// result is also a hal.Adopter.
func Open(mode string, network *platform.Network, log *slog.Logger, options ebpf.Options) (hal.HAL, error) {
	return OpenWith(mode, network, log, options, software.Handover{})
}

// OpenWith is Open, with a handover for the sessions in software.
func OpenWith(
	mode string, network *platform.Network, log *slog.Logger, options ebpf.Options, handover software.Handover,
) (hal.HAL, error) {
	if mode != "auto" && mode != "ebpf" && mode != "software" {
		return nil, fmt.Errorf("there is no HAL %q on a Linux host: use auto, ebpf or software", mode)
	}
	userSpace, err := software.OpenWith(network, log, handover)
	if err != nil {
		return nil, err
	}
	var kernel hal.HAL
	if mode != "software" {
		kernel, err = ebpf.Open(network, log, options)
	}
	host := mux.Host{AcceptsUnmatched: func(path hal.Path) bool { return fromNeighbor(network, path) }}
	switch {
	case err != nil && mode == "ebpf":
		return nil, errors.Join(fmt.Errorf("%w; --hal software needs no eBPF", err), leave(userSpace))
	case err != nil:
		host.Note = "ebpf is not available: " + err.Error()
		log.Info("timers run in software", "hal", "software", "reason", host.Note)
	case kernel == nil:
		log.Info("timers run in software", "hal", "software", "reason", "as asked")
	default:
		log.Info("timers run in the kernel", "hal", "ebpf", "reason", "the eBPF programs loaded")
		offload, _ := kernel.(inhouse.Offload)
		net, _ := userSpace.(inhouse.Net)
		offload.UseNet(net)
	}

	switch {
	case kernel == nil:
		// An earlier agent's programs would take our packets and speak for us.
		if err := ebpf.Cleanup(network, log); err != nil {
			return nil, errors.Join(fmt.Errorf("remove an earlier agent's eBPF programs: %w", err), leave(userSpace))
		}
		host.Backends = []hal.HAL{userSpace}
	case mode == "ebpf":
		host.Backends = []hal.HAL{kernel}
		host.Listener = userSpace
		host.ListenerTakes = paths.ErrNeedsStack
	default:
		host.Backends = []hal.HAL{kernel, userSpace}
	}
	return mux.New(host, log), nil
}

// leave ends a backend after a start that failed, and keeps its survivors for the next.
func leave(h hal.HAL) error {
	if adopter, ok := h.(hal.Adopter); ok {
		return adopter.Detach()
	}
	return h.Close()
}

// fromNeighbor reports whether a packet was for this host, and came from the subnet
// of its interface or over an unnumbered link (RFC 9468 §2).
func fromNeighbor(network *platform.Network, path hal.Path) bool {
	link, _ := network.LinkByName(path.Interface)
	var ours, numbered bool
	for a := range network.Owners(path.Local) {
		ours = true
		hasSubnet := a.Subnet != netip.PrefixFrom(a.Addr, a.Addr.BitLen())
		numbered = numbered || a.Link == link.Index && hasSubnet
	}
	for a := range network.Facing(path.Peer) {
		if a.Link == link.Index {
			return ours
		}
	}
	return ours && !numbered && link.PointToPoint
}
