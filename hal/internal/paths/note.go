package paths

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// NoteDependence has a session's Location say why it needs a running agent, though its
// engine is durable. An empty note ends that. It ignores a session that is gone.
func (t *Table) NoteDependence(id wire.Discriminator, note string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[id]
	if e == nil || t.notes[id] == note {
		return
	}
	t.notes[id] = note
	if note == "" {
		delete(t.notes, id)
	}
	e.unreported = true
	t.queueReportLocked(e)
}

// locationLocked returns where a session runs, as the agent is told.
func (t *Table) locationLocked(e *Entry) hal.Location {
	location := e.Route().Location
	if note := t.notes[e.ID]; note != "" {
		location.Note = note
		location.Durable = false
		// A handover leaves it running, since the next agent may be there within its detection time.
		location.Handover = true
	}
	return location
}
