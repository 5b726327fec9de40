package status

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A step is what happens to a session after some time, and the verdict that has to follow.
type step struct {
	after time.Duration
	state wire.State
	fault hal.Fault
	heard bool
	want  Verdict
}

func TestVerdicts(t *testing.T) {
	const orphanTimeout = time.Minute
	for name, steps := range map[string][]step{
		"a new session has time to come Up": {
			{state: wire.Down, want: Undecided},
			{after: SettleTime - 1, state: wire.Init, want: Undecided},
			{after: 1, state: wire.Init, want: Failed},
			{state: wire.Up, want: Usable},
		},
		"a failure lasts until Up": {
			{state: wire.Up, want: Usable},
			{state: wire.Down, want: Failed},
			{state: wire.Init, want: Failed},
		},
		"a session that is enabled again has that time too": {
			{state: wire.Up, want: Usable},
			{state: wire.AdminDown, want: ShutDown},
			{after: time.Hour, state: wire.Down, want: Undecided},
			{after: SettleTime, state: wire.Down, want: Failed},
		},
		"a stale session fails after the orphan timeout": {
			{state: wire.Up, want: Usable},
			{state: wire.Up, fault: hal.Stale, want: Undecided},
			{after: orphanTimeout - 1, state: wire.Up, fault: hal.Stale, want: Undecided},
			{after: 1, state: wire.Up, fault: hal.Stale, want: Failed},
		},
		"a session that was stale has to hear its peer": {
			{state: wire.Up, fault: hal.Stale, want: Undecided},
			{after: time.Second, state: wire.Up, want: Undecided},
			{state: wire.Up, heard: true, want: Usable},
		},
	} {
		now := time.Unix(1e9, 0)
		s := Status{Demand: &Demand{}, Location: &hal.Location{}}
		s.State = wire.Down
		for i, step := range steps {
			now = now.Add(step.after)
			old := s
			s.State = step.state
			s.Location = &hal.Location{Fault: step.fault}
			if step.heard {
				s.Record.Hear(now)
			}
			s.Conclude(&old, Change{At: now}, Terms{StaleTimeout: orphanTimeout}, now)
			if s.Verdict != step.want {
				t.Errorf("%s: step %d gives %v, not %v", name, i+1, s.Verdict, step.want)
			}
		}
	}
}

func TestAKeyedSessionHasTimeForItsPeerToForgetTheLastOne(t *testing.T) {
	for _, c := range []struct {
		auth       wire.AuthType
		tx         time.Duration
		multiplier uint8
		want       time.Duration
	}{
		{wire.NoAuth, time.Millisecond, 9, 5 * time.Second},
		{wire.SimplePassword, time.Millisecond, 9, 5 * time.Second},
		{wire.KeyedMD5, time.Millisecond, 1, 5 * time.Second},
		{wire.MeticulousKeyedSHA1, time.Millisecond, 3, 9 * time.Second},
		{wire.KeyedSHA1, 2 * time.Second, 5, 23 * time.Second},
	} {
		s := &Status{Demand: &Demand{}, Location: &hal.Location{}, AuthType: c.auth}
		s.Config.TX = c.tx
		s.Config.Multiplier = c.multiplier
		if got := (Terms{}).patience(s); got != c.want {
			t.Errorf("%+v has %v", c, got)
		}
	}
}
