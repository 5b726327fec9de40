package paths

import "github.com/bfd-agent/bfd-agent/hal/wire"

// Annotate has a session's Location carry a note of its engine's, until that is
// replaced by an empty one. It ignores a session that is gone.
func (t *Table) Annotate(id wire.Discriminator, note string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[id]
	if e == nil || e.note == note {
		return
	}
	e.note = note
	e.unreported = true
	t.queueReportLocked(e)
}
