package agent

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
)

// openJournal records the start, and has the end recorded.
func (d *daemon) openJournal() {
	d.journal = journal.Open(journal.Options{
		Dir:     journal.DirIn(d.StateDir),
		Size:    func() int64 { return d.store.Config().JournalSize },
		Observe: d.recent.Observe,
		Recall:  health.Lately,
		Log:     d.log,
	})
	started := fmt.Sprintf("started: version %s, pid %d", d.Version, os.Getpid())
	d.journal.Add(journal.NewRecord(time.Now(), journal.KindStart, started))
	d.atStop(func(bool) {
		d.journal.Add(journal.NewRecord(time.Now(), journal.KindStop, d.ending))
		d.journal.Close()
	})
}

// linkJournal leaves a link beside the socket, so that bfdctl finds the journal when no agent runs.
func (d *daemon) linkJournal() {
	link := journal.LinkBeside(d.Socket)
	if info, err := os.Lstat(link); err == nil && info.Mode().Type() == fs.ModeSymlink {
		_ = os.Remove(link) // if that fails, so does the next step
	}
	dir, err := filepath.Abs(d.journal.Dir)
	if err == nil {
		err = os.Symlink(dir, link)
	}
	if err != nil {
		d.log.Warn("while no agent runs, bfdctl history will need --state-dir", "error", err)
	}
}
