package software

import (
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

func TestASweepVisitsExactlyWhatIsDue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var sc schedule
		var now pace.Instant
		due := map[int]pace.Instant{} // the model
		slots := rapid.IntRange(0, 3*groupSize)
		later := func(t *rapid.T) pace.Instant { return now + pace.Instant(rapid.IntRange(1, 50).Draw(t, "wait")) }
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				slot := slots.Draw(t, "slot")
				due[slot] = later(t)
				sc.set(&session{program: &program{slot: slot}}, due[slot])
			},
			"remove": func(t *rapid.T) {
				if slot := slots.Draw(t, "slot"); due[slot] != 0 {
					delete(due, slot)
					sc.remove(&session{program: &program{slot: slot}})
				}
			},
			"sweep": func(t *rapid.T) {
				now = later(t)
				next := sc.sweep(now, func(s *session) pace.Instant {
					if at, ok := due[s.slot]; !ok || at > now {
						t.Fatalf("slot %d was visited at %d, and is not due", s.slot, now)
					}
					due[s.slot] = later(t)
					return due[s.slot]
				})
				for at := range maps.Values(due) {
					if at <= now || at < next || next <= now {
						t.Fatalf("the sweep at %d asks for the next at %d, with one due at %d", now, next, at)
					}
				}
			},
		})
	})
}

func TestAnOverloadedScheduleGivesEachSessionItsTurn(t *testing.T) {
	const now = pace.Instant(1)
	var sc schedule
	visits := make([]int, 3*sweepLimit)
	for slot := range visits {
		sc.set(&session{program: &program{slot: slot}}, now)
	}
	dueAgain := func(s *session) pace.Instant {
		visits[s.slot]++
		return now
	}
	for range 6 {
		if next := sc.sweep(now, dueAgain); next != now {
			t.Fatalf("the loop may sleep until %d", next)
		}
	}
	for slot, count := range visits {
		if count != 2 {
			t.Fatalf("slot %d had %d visits in two rounds", slot, count)
		}
	}
}
