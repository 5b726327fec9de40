package remote

import (
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/latch"
)

// A digest stands for the events of one session that an agent which adopts it has to hear.
// Packets are not kept: they come up again once the session is programmed.
type digest struct {
	failure, location hal.Event // of kind zero if there is none
}

// add takes in an event of a session that was last programmed with epoch.
func (d *digest) add(event hal.Event, epoch uint32) {
	switch {
	case event.Kind == hal.PathChanged:
		d.location = event
	case d.failure.Kind == 0 && latch.IsFailure(event, epoch):
		d.failure = event
	}
}

// acknowledge forgets a failure that the agent has acted on.
func (d *digest) acknowledge(epoch uint32) {
	if !hal.EpochAfter(d.failure.Epoch, epoch) {
		d.failure = hal.Event{}
	}
}

// events has the failure first, so that a dead session never looks alive.
func (d *digest) events() []hal.Event {
	var events []hal.Event
	for _, event := range []hal.Event{d.failure, d.location} {
		if event.Kind != 0 {
			events = append(events, event)
		}
	}
	return events
}
