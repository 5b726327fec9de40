package paths

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Programmed implements carry.Holder.
func (t *Table) Programmed(id wire.Discriminator) (hal.Session, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[id]; e != nil {
		return e.Session, true
	}
	return hal.Session{}, false
}
