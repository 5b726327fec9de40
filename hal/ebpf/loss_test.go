package ebpf

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/loss"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// hearAt gives the kernel the expected packet, as if it came at a time.
func (r *rig) hearAt(at pace.Instant) {
	r.Helper()
	caught := inhouse.Caught{TTL: 255, Payload: r.session.Expect.Append(nil), At: at, AliveAt: at}
	labtest.Must(r, r.With(r.session.ID(), func(e *paths.Entry) error {
		caught.Key = e.Route().Key
		caught.Link = e.Route().Link
		return nil
	}))
	taken := r.Receive(&caught)
	if !taken {
		r.Fatal("the packet was no session's")
	}
}

func (r *rig) loss() hal.Loss {
	return r.Counters([]wire.Discriminator{r.session.ID()})[r.session.ID()].Loss
}

func TestTheKernelEstimatesLossAsPackageLossDoes(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Expect.DesiredMinTx = time.Second
	r.start()
	at := pace.Now() + pace.Instant(time.Hour) // so that no stall falls into a gap
	r.hearAt(at)
	var twin loss.Estimate
	var tally loss.Tally
	for i, percent := range []time.Duration{75, 100, 144, 146, 80, 200, 225, 300, 90, 360, 0, 68, 69, 270, 10, 90} {
		gap := percent * time.Second / 100
		at += pace.Instant(gap)
		r.hearAt(at)
		tally.Add(twin.Hear(gap, time.Second), at)
		if got := r.loss(); got != tally.At(at) {
			t.Fatalf("after gap %d the loss is %+v, want %+v", i, got, tally.At(at))
		}
	}
	if tally.Packets != 8 {
		t.Errorf("%d are lost", tally.Packets)
	}
}

func TestAGapInAPauseOfTheHostIsNoLoss(t *testing.T) {
	const second = pace.Instant(time.Second)
	r := newRig(t, wire.Up, Options{})
	r.session.Expect.DesiredMinTx = time.Second
	r.start()
	at := pace.Now() + pace.Instant(time.Hour)
	r.hearAt(at)

	r.hearAt(at + 2*second)

	clock, err := r.pacer.clock()
	labtest.Must(t, err)
	clock.Locked = 0
	clock.GraceUntil = uint64(at + 2*second + 1)
	labtest.Must(t, r.objects.BfdClock.Put(uint32(0), clock))
	labtest.Must(t, r.objects.BfdPause.Put(uint32(0), &bpfPause{End: clock.GraceUntil, Length: uint64(second)}))
	r.hearAt(at + 3*second)
	r.hearAt(at + 4*second)
	if got := r.loss(); got.Packets != 0 {
		t.Errorf("the loss is %+v", got)
	}
	r.hearAt(at + 6*second)
	r.hearAt(at + 7*second)
	if got := r.loss(); got.Packets != 1 {
		t.Errorf("after a gap without a pause the loss is %+v", got)
	}
}
