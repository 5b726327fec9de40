package manager

import (
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestAFailuresReasonHasItsEvidence(t *testing.T) {
	down := wire.Packet{State: wire.Down, Diagnostic: wire.DetectionTimeExpired, DetectMult: 3, MyDiscriminator: 9}
	for want, event := range map[string]hal.Event{
		"were dropped (wrong key; no key here has the ID that the peer signs with, which is 0)": {
			Kind: hal.Expired, Evidence: hal.Evidence{Dropped: wire.AuthUnknownKey},
		},
		"the peer says Down (detection-time-expired), with 12 packets lost shortly before": {
			Kind: hal.Received, Packet: down, Evidence: hal.Evidence{Lost: 12},
		},
	} {
		run(t, 1, "", func(r *rig) {
			client := r.hold(r.request(plan.Static, "192.0.2.2"))
			client.comeUp()
			event.Epoch = 1
			client.raise(event)
			history := client.status().History
			if reason := history[len(history)-1].Reason; !strings.HasSuffix(reason, want) {
				r.Errorf("the reason is %q, want %q", reason, want)
			}
		})
	}
}
