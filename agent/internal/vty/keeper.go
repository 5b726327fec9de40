package vty

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/statefile"
	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

const (
	stateFile     = "frr.json"
	formatVersion = 1
	// bootTime is how long FRR's unit may take from its first daemon to sending its configuration.
	bootTime = 2 * time.Minute
)

// stored is the state file's format.
type stored struct {
	Version int `json:"version"`
	// Lines are the key chains and the bfd block, as frr.conf has them.
	Lines   []string `json:"lines"`
	Daemons daemons  `json:"daemons"`
	Stopped bool     `json:"stopped"`
}

// A keeper holds FRR's configuration for as long as bfdd would: through any restart of the agent, and
// until FRR starts anew. That is when none of its daemons is left of the last run.
type keeper struct {
	path     string
	frr      installation
	publish  func(*config.FRR)
	record   func(...*journal.Record)
	log      *slog.Logger
	document atomic.Pointer[frrconf.Document]
	problem  problem

	mu      sync.Mutex
	daemons daemons
	stopped bool
	// bootEnds is set while the document is that of an earlier run, and FRR may yet send this run's.
	bootEnds time.Time
	meaning  frrconf.Meaning
	keys     heldKeys
	unsaved  error
}

func openKeeper(path string, frr installation, out Outlets, now time.Time) *keeper {
	log := out.Log
	k := &keeper{path: path, frr: frr, publish: out.Publish, record: out.Record, log: log}
	k.document.Store(&frrconf.Document{})
	if err := k.load(); err != nil {
		aside := path + ".unread"
		log.Error("FRR's peers and profiles cannot be read, so run vtysh -b to have them sent again",
			"file", path, "moved-to", aside, "error", errors.Join(err, os.Rename(path, aside)))
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	changed := k.noteDaemonsLocked(false)
	k.publishLocked(now)
	if changed {
		k.saveLocked()
	}
	return k
}

func (k *keeper) load() error {
	data, err := textfile.Read(k.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	var content stored
	if err := json.Unmarshal(data, &content); err != nil {
		return err
	}
	if content.Version != formatVersion {
		return fmt.Errorf("its format version is %d, and this agent reads version %d", content.Version, formatVersion)
	}
	k.parse(k.path, strings.Join(content.Lines, "\n"))
	k.daemons = content.Daemons
	k.stopped = content.Stopped
	return nil
}

func (k *keeper) parse(file, text string) {
	document, problems := frrconf.Parse(text)
	for _, err := range problems {
		k.log.Warn("a line of FRR's configuration is refused", "file", file, "error", err)
	}
	k.document.Store(document)
}

// review follows FRR's starts and stops, and the lifetimes of keys.
func (k *keeper) review(now time.Time, zebraAway bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	changed := k.noteDaemonsLocked(k.stopped)
	// Zebra alone may be restarting.
	if zebraAway && !k.stopped && len(k.daemons) > 1 && !k.frr.anyRuns(k.daemons) {
		k.log.Info("FRR has stopped, and its peers rest until it starts again")
		k.stopped = true
		changed = true
	}
	keysChange := !k.meaning.Until.IsZero() && !now.Before(k.meaning.Until)
	if changed || keysChange {
		k.publishLocked(now)
	}
	if changed || k.unsaved != nil {
		k.saveLocked()
	}
}

// noteDaemonsLocked reports whether a daemon has started. If that begins a new run, FRR's file
// is read, since the agent may have been away when FRR sent it. Where that file is unknown, the
// last run's peers are the best guess, unless the agent has been waiting for this start.
func (k *keeper) noteDaemonsLocked(awaited bool) bool {
	found := k.frr.daemons()
	earlier := maps.Clone(found)
	maps.DeleteFunc(earlier, func(name string, made int64) bool { return k.daemons[name] != made })
	if len(earlier) == len(found) {
		return false
	}
	k.daemons = found
	k.stopped = false
	if k.frr.anyRuns(earlier) {
		return true
	}
	file, text, err := k.frr.readConfig()
	if err == nil {
		k.log.Info("FRR has started, so its peers and profiles are those of its file", "file", file)
		k.parse(file, text)
		return true
	}
	if !errors.Is(err, fs.ErrNotExist) {
		k.log.Warn("FRR's file cannot be read", "error", err)
	}
	if awaited {
		k.document.Store(k.document.Load().WithoutPeers())
	}
	k.bootEnds = time.Unix(0, slices.Max(slices.Collect(maps.Values(found)))).Add(bootTime)
	return true
}

// endBoot reports whether the document was that of an earlier run until now. A file that comes
// then takes its place. Once a client has seen it or changed it, it is this run's.
func (k *keeper) endBoot(now time.Time) bool {
	k.review(now, false)
	k.mu.Lock()
	defer k.mu.Unlock()
	booting := now.Before(k.bootEnds)
	k.bootEnds = time.Time{}
	return booting
}

// commit puts an editor's changes into effect, and on disk. They stay in effect if the disk fails.
func (k *keeper) commit(e *frrconf.Editor, who fmt.Stringer, now time.Time) (warning error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	before := k.document.Load()
	e.Base = before
	after := e.Commit()
	if after.Text() == before.Text() {
		return nil
	}
	old := k.meaning
	k.document.Store(after)
	k.publishLocked(now)
	changes := config.CompareFRR(&old.FRR, &k.meaning.FRR)
	k.record(journal.NewAction(now, who.String(), "vtysh", changes.Summary(), changes.Lines(journal.MaxItems)...))
	k.saveLocked()
	return errors.Join(k.unsaved, firstNew(k.meaning.Problems, old.Problems))
}

func firstNew(all, known []error) error {
	texts := map[string]bool{}
	for _, err := range known {
		texts[err.Error()] = true
	}
	for _, err := range all {
		if !texts[err.Error()] {
			return err
		}
	}
	return nil
}

func (k *keeper) publishLocked(now time.Time) {
	k.meaning = k.document.Load().MeaningAt(now)
	k.meaning.Stopped = k.stopped
	k.keys = k.keys.apply(&k.meaning, now)
	k.publish(new(k.meaning.FRR))
	k.reportLocked()
}

func (k *keeper) saveLocked() {
	lines := strings.Split(strings.TrimSpace(k.document.Load().Text()), "\n")
	data, err := json.MarshalIndent(stored{formatVersion, lines, k.daemons, k.stopped}, "", "  ")
	if err == nil && len(data) >= textfile.MaxSize {
		err = fmt.Errorf("%s would pass its limit of %d MiB", k.path, textfile.MaxSize>>20)
	}
	if err == nil {
		err = statefile.Write(k.path, append(data, '\n'), 0o600, statefile.PowerLoss)
	}
	k.unsaved = nil
	if err != nil {
		k.unsaved = fmt.Errorf("FRR's peers and profiles are not saved, so a restart of the agent loses changes: %w",
			err)
	}
	k.reportLocked()
}

func (k *keeper) reportLocked() {
	problems := k.meaning.Problems
	k.problem.set(errors.Join(k.unsaved, errors.Join(problems[:min(1, len(problems))]...)), k.log)
}
