package manager

import (
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestAFailureAfterAPauseSaysSoAndIsCounted(t *testing.T) {
	const paused = 1500 * time.Millisecond
	says := func(state wire.State) wire.Packet {
		return wire.Packet{State: state, DetectMult: 3, MyDiscriminator: 9}
	}
	for _, c := range []struct {
		event   hal.Event
		counted uint64
	}{
		{hal.Event{Kind: hal.Expired, Epoch: 1, Paused: paused}, 1},
		{hal.Event{Kind: hal.Received, Epoch: 1, Paused: paused, Packet: says(wire.Down)}, 1},
		{hal.Event{Kind: hal.Received, Epoch: 1, Paused: paused, Packet: says(wire.AdminDown)}, 0},
		{hal.Event{Kind: hal.Expired, Epoch: 1}, 0},
	} {
		run(t, 1, "", func(r *rig) {
			client := r.hold(r.request(plan.Static, "192.0.2.2"))
			client.comeUp()
			client.raise(c.event)
			history := client.status().History
			reason := history[len(history)-1].Reason
			blamed := strings.HasSuffix(reason, ", after this host was paused for at least 1.5s")
			if counted := r.View().Totals.PausedFailures; counted != c.counted || blamed != (c.counted == 1) {
				r.Errorf("%+v has the reason %q, and %d are counted", c.event, reason, counted)
			}
		})
	}
}
