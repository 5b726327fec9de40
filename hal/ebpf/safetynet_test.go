package ebpf

import (
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestADownThatWasOvertakenInTheStackFailsNothing(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.start()
	id := r.session.ID()
	var route paths.Route
	labtest.Must(t, r.With(id, func(e *paths.Entry) error {
		route = e.Route()
		return nil
	}))
	down := r.session.Expect
	down.State = wire.Down
	catchDown := func(arrived pace.Instant) {
		caught := inhouse.Caught{
			Key: route.Key, Link: route.Link, TTL: 255, Payload: down.Append(nil), At: arrived, AliveAt: pace.Now(),
		}
		taken := r.Receive(&caught)
		if !taken {
			t.Fatal("the packet was no session's")
		}
	}

	beforeTheUp := pace.Now()
	r.peer.Send(r.session.Expect)
	labtest.Eventually(t, "a packet", func() bool { return r.Counters([]wire.Discriminator{id})[id].Received > 0 })
	catchDown(beforeTheUp)

	// Events keep their order, so the Poll comes first only if the Down raised none.
	poll := r.session.Expect
	poll.Flags = wire.Poll
	r.peer.Send(poll)
	r.expect(hal.Received, 0)

	catchDown(pace.Now())
	r.expect(hal.Received, 1)
}
