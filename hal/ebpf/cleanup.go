package ebpf

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Cleanup has sessions that a dead agent left say AdminDown, and removes all
// that it put into the kernel. It needs no privileges if there is nothing.
func Cleanup(network *platform.Network, log *slog.Logger) error {
	if _, err := findPacer(); err == nil {
		if h, err := Open(network, log, Options{}); err == nil {
			h.(*backend).sayGoodbyes()
			return h.Close()
		}
	}
	return removeAll(network)
}

// sayGoodbyes has every survivor say AdminDown a few times, so that one lost packet
// does not turn that into a failure.
func (b *backend) sayGoodbyes() {
	const (
		goodbyes   = 3
		longestGap = 20 * time.Millisecond
	)
	survivors := b.Survivors()
	gap := longestGap
	for range goodbyes {
		for _, s := range survivors {
			hal.Dismiss(withoutRemove{b}, s)
			if s.Interval != 0 {
				gap = min(gap, s.Interval/4)
			}
		}
		time.Sleep(gap)
	}
}

// withoutRemove is a HAL whose sessions stay until it is closed.
type withoutRemove struct{ hal.HAL }

func (withoutRemove) Remove(wire.Discriminator) error { return nil }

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
