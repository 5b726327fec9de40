package paths

import (
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestASessionThatDependsOnTheAgentIsNotDurable(t *testing.T) {
	withRig(t, func(r *rig) {
		r.table.capabilities.Features = hal.FeatureDurable
		s := singleHop("192.0.2.2", "eth0")
		r.program(s, wire.Up)
		r.reported()
		for _, note := range []string{"its packets come through the stack", ""} {
			r.table.NoteDependence(s.ID(), note)
			durable := note == ""
			got := r.reported()
			if len(got) != 1 || got[0].Note != note || got[0].Durable != durable || got[0].Handover == durable {
				r.Errorf("with the note %q the session is at %+v", note, got)
			}
		}
	})
}
