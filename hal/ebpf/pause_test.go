package ebpf

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A token that is lost stands in for one that a pause has held up, and that a packet then
// overtakes. TestAPausedHostSaysSoInVM in cmd/e2e has a real pause.
func TestOnlyASilenceOfBothTheTokenAndThePeerIsAPause(t *testing.T) {
	const gap = 1500 * time.Millisecond
	for name, c := range map[string]struct {
		detection  time.Duration
		multiplier uint8
		isPause    bool
	}{
		"the peer is overdue": {2 * gap * 9 / 10, 3, true},
		"the peer is slow":    {time.Minute, 3, false},
		"its multiplier is 1": {2 * gap * 9 / 10, 1, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, wire.Up, Options{})
			r.session.DetectionTime = c.detection
			r.session.Expect.DetectMult = c.multiplier
			r.start()
			hear := func() {
				id := []wire.Discriminator{r.session.ID()}
				before := r.Counters(id)[id[0]].Received
				r.peer.Send(r.session.Expect)
				labtest.Eventually(t, "a packet", func() bool { return r.Counters(id)[id[0]].Received > before })
			}
			hear()
			r.restart(func() {
				labtest.Run(t, r.near, "ip link set "+shaperName+" down", "ip link set "+shaperName+" up")
				time.Sleep(gap)
				hear()
				var pause bpfPause
				labtest.Must(t, r.objects.BfdPause.Lookup(uint32(0), &pause))
				if length := time.Duration(pause.Length); length > gap*9/10 != c.isPause {
					t.Errorf("the longest pause is %v", length)
				}
			})
		})
	}
}

func TestTheTokenHasAHeadStartAfterAPauseWithinTheWait(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		var resumed time.Time
		letTokenArrive(2*lateHeartbeat, func(d time.Duration) {
			time.Sleep(d)
			if resumed.IsZero() {
				time.Sleep(4 * time.Second)
				resumed = time.Now()
			}
		})
		if headStart := time.Since(resumed); headStart != tokenHeadStart {
			t.Errorf("the seed follows the pause by %v", headStart)
		}
	})
}
