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
)

// A summary is of the failures among some records.
type summary struct {
	failures      int
	down, longest time.Duration // of those that have ended
	downSince     time.Time     // of the earliest that has not
	causes        map[string]int
}

// summarize takes a failure to last until its path is Up or shut down. One whose session is deleted goes on.
func summarize(records []*journal.Record) summary {
	s := summary{causes: map[string]int{}}
	failedAt := map[pathKey]time.Time{}
	for _, r := range records {
		key := keyOf(sessionOf(r))
		start, isDown := failedAt[key]
		if isDown && (r.GetTo() == "up" || r.GetTo() == "admin-down") {
			s.down += r.At().Sub(start)
			s.longest = max(s.longest, r.At().Sub(start))
			delete(failedAt, key)
		}
		if r.GetFailure() != nil {
			s.failures++
			s.causes[causeOf(r)]++
			failedAt[key] = r.At()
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
