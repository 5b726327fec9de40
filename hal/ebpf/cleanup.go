package ebpf

import (
	"errors"
	"fmt"
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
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
		tcxErr := tcx{}.detach(link.Index, ingress, egress)
		if !errors.Is(tcxErr, unix.EPERM) {
			err = errors.Join(err, tcxErr)
		}
		err = errors.Join(err, classic{}.detach(link.Index, ingress, egress))
	}
	return err
}
