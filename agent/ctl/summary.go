package ctl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/explain"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A summary is of the failures among some records.
type summary struct {
	failures      int
	down, longest time.Duration // of those that have ended
	downSince     time.Time     // of the earliest that has not
	causes        map[string]int
}

// summarize takes a failure to last until its path is Up or shut down. One whose session is deleted goes on.
// Of those before since, only the time Down after it counts.
func summarize(records []*journal.Record, since time.Time) summary {
	s := summary{causes: map[string]int{}}
	failedAt := map[hal.Path]time.Time{}
	for _, r := range records {
		key := r.Subject()
		start, isDown := failedAt[key]
		if isDown && (r.GetTo() == "up" || r.GetTo() == "admin-down") {
			length := max(0, min(r.At().Sub(start), r.At().Sub(since)))
			s.down += length
			s.longest = max(s.longest, length)
			delete(failedAt, key)
		}
		if r.GetFailure() == nil {
			continue
		}
		failedAt[key] = r.At()
		if !r.At().Before(since) {
			s.failures++
			s.causes[causeOf(r)]++
		}
	}
	if len(failedAt) > 0 {
		s.downSince = slices.MinFunc(slices.Collect(maps.Values(failedAt)), time.Time.Compare)
	}
	return s
}

func causeOf(r *journal.Record) string {
	cause := explain.Cause(r.GetReason())
	f := r.GetFailure()
	if f.GetDropped() != "" {
		cause += ", with drops for " + f.GetDropped()
	}
	if f.GetLost() > 0 {
		cause += ", after loss"
	}
	if f.GetPausedUs() > 0 {
		cause += ", after a pause of the host"
	}
	if f.GetLateUs() > 0 {
		cause += ", after our packets were late"
	}
	return cause
}

func (s screen) printSummary(sum summary) {
	s.line("")
	text := "Summary: " + config.Count(sum.failures, "failure") + "."
	if sum.down > 0 {
		text += fmt.Sprintf(" Down for %v in all, and for %v at the longest.",
			sum.down.Round(time.Millisecond), sum.longest.Round(time.Millisecond))
	}
	if !sum.downSince.IsZero() {
		text += fmt.Sprintf(" Down %s ago, and not Up since.", age(sum.downSince))
	}
	s.printWrapped("", text)
	causes := slices.SortedFunc(maps.Keys(sum.causes), func(a, b string) int {
		return cmp.Or(cmp.Compare(sum.causes[b], sum.causes[a]), cmp.Compare(a, b))
	})
	if len(causes) > 0 {
		s.line("Causes:")
	}
	for _, cause := range causes {
		s.printWrapped(fmt.Sprintf("%6d  ", sum.causes[cause]), cause)
	}
}
