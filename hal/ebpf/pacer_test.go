package ebpf

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A test cannot pause its host, so a slower shaper makes the token as late as that would.
func TestALateTokenIsAPause(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.start()
	r.restart(func() {
		labtest.Run(t, r.near, "tc qdisc change dev bfd-pacer0 root handle bfd0: tbf rate 8kbit burst 1000 limit 1000")
		labtest.Must(t, r.pacer.seed())
		labtest.Eventually(t, "a pause", func() bool {
			var pause bpfPause
			labtest.Must(t, r.objects.BfdPause.Lookup(uint32(0), &pause))
			return time.Duration(pause.Length) >= 10*interval
		})
		labtest.Run(t, r.near, "tc qdisc del dev bfd-pacer0 root")
	})
}

// The pause spans the whole test, so that no lateness of a busy machine takes its place.
func TestAPauseExplainsAFailure(t *testing.T) {
	const length = time.Hour
	r := newRig(t, wire.Up, Options{})
	pause := bpfPause{End: uint64(pace.Now()) + uint64(length/2), Length: uint64(length)}
	labtest.Must(t, r.objects.BfdPause.Put(uint32(0), &pause))
	r.session.DetectionTime = 3 * interval
	r.start()
	if event := r.expect(hal.Expired, 1); event.Paused != length {
		t.Errorf("the failure is %+v", event)
	}
}
