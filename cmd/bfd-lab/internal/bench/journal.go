package bench

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// journal cuts 10,000 sessions with a route each, until their records have filled the journal.
func (b *bench) journal() error {
	const cuts = 5
	w := sessions(10000, 100)
	// Sessions that seldom fail get three quarters of a journal, so here they fill the default size.
	w.more = "journal-size: 22MiB\nroutes:\n" + w.forPeers("  - {prefix: %v/32, via: %[1]v, table: 7}\n")
	gone := b.row(w.String()+" with a route each: the last route is gone after a cut", "")
	recorded := b.row("Their failures in the journal", "all")
	read := b.row("`bfdctl history` of a full journal, as text and as JSON", "< 1 s")
	return b.each(ours, w, func(t *trial) error {
		deleted, stop, err := deletions(t.near)
		if err != nil {
			return err
		}
		defer stop()
		var delays []time.Duration
		var lastCut time.Time
		for range cuts {
			if err := t.far.Cut(0); err != nil {
				return err
			}
			within(patience, func() bool { return t.far.Tally().Up == w.sessions })
			time.Sleep(3 * time.Second) // for the last Polls, and the last routes
			for len(deleted) > 0 {
				<-deleted
			}
			lastCut = time.Now()
			if err := t.far.Cut(w.sessions); err != nil {
				return err
			}
			if !within(patience, func() bool { return len(deleted) >= w.sessions }) {
				return fmt.Errorf("%d routes of %d were removed", len(deleted), w.sessions)
			}
			var last time.Time
			for range w.sessions {
				last = <-deleted
			}
			delays = append(delays, last.Sub(lastCut)-3*w.interval)
		}
		gone.set(t.name, "detection time + "+millis(median(delays)), true)

		time.Sleep(2 * time.Second)
		out, err := t.agent.Ctl("history", "--json", "--since", time.Since(lastCut).String()).Output()
		failures := bytes.Count(out, []byte(`"failure":`))
		recorded.set(t.name, thousands(failures), err == nil && failures == w.sessions)
		text, textErr := t.timeCtl("history")
		json, jsonErr := t.timeCtl("history", "--json")
		read.set(t.name, fmt.Sprintf("%s and %s for %.1f MiB", millis(text), millis(json), t.journalSize()),
			textErr == nil && jsonErr == nil && max(text, json) < time.Second)
		return nil
	})
}

func (t *trial) timeCtl(args ...string) (time.Duration, error) {
	begin := time.Now()
	err := t.agent.Ctl(args...).Run()
	return time.Since(begin), err
}

func (t *trial) journalSize() (mebibytes float64) {
	files, _ := filepath.Glob(filepath.Join(t.agent.Dir, "state", "journal", "*"))
	for _, file := range files {
		if info, err := os.Stat(file); err == nil {
			mebibytes += float64(info.Size()) / (1 << 20)
		}
	}
	return mebibytes
}
