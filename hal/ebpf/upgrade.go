package ebpf

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"

	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/platform"
)

// interruptVariable, if set in the environment, names the step of an upgrade before
// which the agent gives up and leaves the kernel as a crash would. It is for tests.
const interruptVariable = "BFD_TEST_INTERRUPT_UPGRADE"

// upgrade moves the sessions of an earlier layout into our maps, unnoticed by their peers.
//
// Whichever pacer runs must see every packet, or it would declare its sessions dead. So
// our receive programs first go ahead of the old ones, and share each packet with them.
// Then one step puts our pacer in the place of the old, and that is the only step that
// counts: the next agent takes the maps of the pacer that it finds. After a crash before
// it, the old programs run on undisturbed and the next agent starts over. After a crash
// later, ours run, and the next agent replaces whatever is left of the old.
//
// A failure that latches in the old maps after its session was copied is not lost. Ours
// have seen the same packets, or the same silence.
func (b *backend) upgrade(old *firstLayout) error {
	for _, step := range []struct {
		name string
		run  func() error
	}{
		{"prepare", func() error { return b.prepareUpgrade(old) }},
		{"share", b.shareHooks},
		{"copy", func() error { return old.copySessions(b.objects, &b.tables) }},
		{"switch", b.switchPacer},
		{"tidy", b.leaveHooksToUs},
	} {
		if os.Getenv(interruptVariable) == step.name {
			return fmt.Errorf("%s is set to %s", interruptVariable, step.name)
		}
		if err := step.run(); err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
	}
	return nil
}

// prepareUpgrade has the old pacer carry out what its agent left it.
func (b *backend) prepareUpgrade(old *firstLayout) error {
	shaper, err := netlink.LinkByName(shaperName)
	if err != nil {
		return fmt.Errorf("find %s: %w", shaperName, err)
	}
	if err := b.pacer.connect(shaper.Attrs().Index); err != nil {
		return err
	}
	b.pacer.sharesPackets.Store(true)
	if err := b.pacer.tellKernel(); err != nil {
		return err
	}
	b.pacer.drainQueue(old.maps[bpfMapBfdCommands])
	return old.copyTotals(b.objects, &b.tables)
}

// shareHooks puts our receive programs ahead of the old ones.
func (b *backend) shareHooks() error {
	return b.onEachLink(func(h tchook.Hook, link platform.Link) error {
		p := b.filters.receiverFor(link)
		attached, err := tchook.TCX{}.AttachAhead(h, p)
		if !attached && err == nil {
			_, err = tchook.Classic{}.AttachAhead(h, p)
		}
		return err
	})
}

func (b *backend) switchPacer() error {
	_, err := b.pacer.ensure()
	return err
}

// leaveHooksToUs removes the old receive programs, and with the last of them go the old maps.
func (b *backend) leaveHooksToUs() error {
	b.pacer.sharesPackets.Store(false)
	if err := b.pacer.tellKernel(); err != nil {
		return err
	}
	return b.onEachLink(func(h tchook.Hook, _ platform.Link) error {
		return errors.Join(tchook.TCX{}.KeepFirst(h), tchook.Classic{}.KeepFirst(h))
	})
}

// onEachLink calls f with the ingress of each link but the pacer's.
func (b *backend) onEachLink(f func(tchook.Hook, platform.Link) error) error {
	for link := range b.network.Links() {
		if isPacer(link) {
			continue
		}
		if err := f(tchook.Hook{Link: link.Index, Side: tchook.Ingress}, link); err != nil && !tchook.LinkGone(err) {
			return err
		}
	}
	return nil
}
