package ebpf

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

// This file is how well the pacer keeps up.

func pauseOf(p bpfPause) pace.Pause {
	return pace.Pause{End: pace.Instant(p.End), Length: time.Duration(p.Length)}
}

func (b *backend) effort() *pace.Effort {
	var e bpfEffort
	_ = b.objects.Effort.Get(&e) // it is in memory, and of that size
	return &pace.Effort{Busy: time.Duration(e.Busy), Sends: e.Sends, Late: e.Late, Lateness: pauseOf(e.Lateness)}
}

// blame enters into an event that is a failure any pause or lateness that explains it.
func (b *backend) blame(event *hal.Event, at pace.Instant) {
	var pause bpfPause
	_ = b.objects.BfdPause.Lookup(uint32(0), &pause) // without it, none is blamed
	lateness := b.effort().Lateness
	if pause.Length == 0 && lateness.Length == 0 {
		return
	}
	s, exists := b.Programmed(event.ID)
	if exists && hal.EpochAfter(event.Epoch, s.Epoch) {
		pace.Blame(event, s, at, pauseOf(pause), lateness)
	}
}
