package ebpf

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Cleanup has sessions that a dead agent left say AdminDown, and removes all
// that it put into the kernel. It needs no privileges if there is nothing.
func Cleanup(network *platform.Network, log *slog.Logger) error {
	if _, err := findPacer(); err == nil {
		if h, err := Open(network, log, Options{}); err == nil {
			hal.DismissAll(h, h.(*backend).Survivors())
			return h.Close()
		}
	}
	return removeStrays(network)
}

// removeAll deletes the pacer and every program of ours, of whatever version and
// however attached.
func removeAll(network *platform.Network) error {
	// Without the right to look at tcx programs, only the pacer tells whether any may
	// be ours. It then stays, so that an agent that has the right can tell too.
	_, err := findPacer()
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%w; run bfd-agent --cleanup as root, or with CAP_SYS_ADMIN", err)
	}
	err = removePacer()
	for link := range network.Links() {
		tcxErr := tchook.TCX{}.Detach(link.Index, tchook.Ingress, tchook.Egress)
		if !errors.Is(tcxErr, unix.EPERM) {
			err = errors.Join(err, tcxErr)
		}
		err = errors.Join(err, tchook.Classic{}.Detach(link.Index, tchook.Ingress, tchook.Egress))
	}
	return err
}

// removeStrays is removeAll for what no backend has adopted, as when the pacer was deleted or
// is of a later release. It also wipes the keys, which it finds by way of the programs.
func removeStrays(network *platform.Network) error {
	programs := map[ebpf.ProgramID]bool{}
	for link := range network.Links() {
		ours, _ := tchook.FindAll(tchook.Hook{Link: link.Index, Side: tchook.Ingress}) // removeAll meets the same error
		for _, p := range ours {
			programs[p.ID] = true
		}
	}
	running, err := findPacer() // whose link the network may not have heard of
	if err == nil {
		programs[running.ID] = true
	}
	var keyrings []*ebpf.Map
	for id := range programs {
		maps, _ := mapsOf(id) // it has gone, or we have no right to its keys
		defer closeMaps(maps)
		if m := maps[bpfMapBfdKeyrings]; m != nil {
			keyrings = append(keyrings, m)
		}
	}
	err = removeAll(network)
	for _, m := range keyrings {
		err = errors.Join(err, growmap.Wipe(m))
	}
	return err
}
