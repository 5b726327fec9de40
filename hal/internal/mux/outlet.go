package mux

import (
	"context"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An outlet is where events leave the multiplexer. It has no buffer, so a backlog stays in the
// backends, which know what they may drop. And the one event that waits in it can be taken
// back, so that none reaches the agent after Remove has ended its session.
type outlet struct {
	events  chan hal.Event
	recall  chan struct{}
	passing sync.Mutex // held from load to the end of pass

	about wire.Discriminator // the session of the last event loaded; under the multiplexer's lock
}

func newOutlet() *outlet {
	return &outlet{events: make(chan hal.Event), recall: make(chan struct{}, 1)}
}

// loadLocked notes which session the next event is about, and locks passing. The caller has to
// call pass, which unlocks it.
func (o *outlet) loadLocked(event hal.Event) {
	o.passing.Lock()
	o.about = event.ID
	if event.Kind == hal.Found {
		o.about = 0 // it is about the session that is to get that name
	}
}

// pass waits until the agent has the event, or it is taken back, or ctx ends.
func (o *outlet) pass(ctx context.Context, event hal.Event) {
	defer o.passing.Unlock()
	select {
	case o.events <- event:
	case <-o.recall:
	case <-ctx.Done():
	}
}

// recallLocked takes back the event of a session, if one is waiting.
func (o *outlet) recallLocked(id wire.Discriminator) {
	if id == 0 || id != o.about {
		return
	}
	o.about = 0
	o.recall <- struct{}{}
	o.passing.Lock()
	defer o.passing.Unlock()
	select {
	case <-o.recall: // the event had left already
	default:
	}
}
