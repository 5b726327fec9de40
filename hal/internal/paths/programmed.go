package paths

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Programmed implements carry.Holder.
func (t *Table) Programmed(id wire.Discriminator) (hal.Session, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[id]
	if e == nil {
		return hal.Session{}, false
	}
	s, err := t.engine.Installed(e)
	return s, err == nil
}

// PathOf implements carry.Holder.
func (t *Table) PathOf(id wire.Discriminator) hal.Path {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[id]; e != nil {
		return e.Addressing().Path
	}
	return hal.Path{}
}

// TryProgram implements carry.Holder.
func (t *Table) TryProgram(s hal.Session) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.programLocked(s)
}
