package ebpf

import (
	"errors"

	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func (b *backend) Detach() error {
	b.stop()
	return errors.Join(b.excuseSilence(), b.pacer.heartbeat(), b.keys.wipeRetired(b.pacer.drain), b.release())
}

// excuseSilence has the sessions wait for the next agent whose packets another program gets first, or
// soon will. Their records stay as they are, so the next agent's adoption undoes it.
func (b *backend) excuseSilence() error {
	detours := b.net.snapshot()
	contested := b.filters.contested()
	if len(detours)+len(contested) == 0 {
		return nil
	}
	return b.Each(func(e *paths.Entry) error {
		_, detoured := detours[e.ID]
		if !detoured && !contested[ownLink(e.Route())] {
			return nil
		}
		r, err := b.recordOf(e)
		if err != nil || r.Packet.State != wire.Up || r.DetectionTime == 0 {
			return err
		}
		r.DetectionTime += b.pacer.orphanTimeout()
		c := installCommand(r.Session, e.Slot, e.Route())
		c.Program.Keyring = uint32(r.keyring)
		return b.pacer.command(&c)
	})
}
