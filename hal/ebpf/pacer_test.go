package ebpf

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A test cannot pause its host, so a slower shaper makes the token as late as that would.
func TestALateTokenExplainsAFailure(t *testing.T) {
	const least = 10 * interval
	r := newRig(t, wire.Up, Options{})
	r.session.DetectionTime = 2 * time.Second
	r.start()
	r.restart(func() {
		labtest.Run(t, r.near, "tc qdisc change dev bfd-pacer0 root handle bfd0: tbf rate 8kbit burst 1000 limit 1000")
		labtest.Must(t, r.pacer.seed())
		labtest.Eventually(t, "a pause", func() bool {
			var pause bpfPause
			labtest.Must(t, r.objects.BfdPause.Lookup(uint32(0), &pause))
			return time.Duration(pause.Length) >= least
		})
		labtest.Run(t, r.near, "tc qdisc del dev bfd-pacer0 root")
	})
	if event := r.expect(hal.Expired, 1); event.Paused < least {
		t.Errorf("the failure is %+v", event)
	}
}
