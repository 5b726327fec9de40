package agent

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/cards"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/control"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
)

// reload reads the file and all that it names. If any of that fails, nothing changes.
func (d *daemon) reload(who string) (control.Reloaded, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	record := journal.NewRecord(time.Now(), journal.KindReload, "")
	record.Who = who
	defer d.journal.Add(record)
	reloaded, commit, err := d.prepareReloadLocked()
	if err != nil {
		for line := range strings.Lines(err.Error()) {
			d.log.Error("the reload is refused, and nothing has changed", "error", strings.TrimSpace(line))
		}
		first, _, _ := strings.Cut(err.Error(), "\n")
		d.refusal.Store(new(errors.New("the last reload was refused: " + first)))
		record.Reason = "reload refused: " + first
		return reloaded, err
	}
	commit()
	d.refusal.Store(nil)
	reloaded.Warnings = warningsOf(d.store.Config())
	d.logWarnings(reloaded.Warnings)
	d.log.Info("reloaded", "file", d.Config, "changes", reloaded.Summary())
	record.Reason = "reloaded: " + reloaded.Summary()
	record.Items = reloaded.Lines(journal.MaxItems)
	return reloaded, nil
}

// previewReload returns what reload would.
func (d *daemon) previewReload() (control.Reloaded, error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	reloaded, _, err := d.prepareReloadLocked()
	return reloaded, err
}

// reloadProblem returns why the last reload was refused, or nil.
func (d *daemon) reloadProblem() error {
	if err := d.refusal.Load(); err != nil {
		return *err
	}
	return nil
}

func (d *daemon) prepareReloadLocked() (reloaded control.Reloaded, commit func(), err error) {
	file, err := d.load()
	if err != nil {
		return reloaded, nil, err
	}
	commitAccess, err := d.prepareAccess(file)
	if err != nil {
		return reloaded, nil, err
	}
	commitCards, err := d.prepareCards(file)
	if err != nil {
		return reloaded, nil, err
	}
	reloaded = control.Reloaded{Differences: config.Compare(d.store.File(), file), Warnings: warningsOf(file)}
	return reloaded, func() {
		commitAccess()
		commitCards()
		d.store.Replace(file)
	}, nil
}

// warningsOf returns those of a reload. To start with an empty file is usual, where FRR asks for the sessions.
func warningsOf(c *config.Config) []string {
	if !c.IsEmpty() {
		return c.Warnings
	}
	empty := c.File + ": the file is empty, or has only comments, so it asks for no session, route or rule"
	return append(slices.Clone(c.Warnings), empty)
}

func (d *daemon) logWarnings(warnings []string) {
	for _, warning := range warnings {
		d.log.Warn("the configuration may not do what you mean", "warning", warning)
	}
}

func (d *daemon) prepareAccess(c *config.Config) (commit func(), err error) {
	if d.guard == nil {
		return func() {}, nil
	}
	return d.guard.Prepare(c.Access)
}

func (d *daemon) prepareCards(c *config.Config) (commit func(), err error) {
	if d.chassis == nil {
		return func() {}, nil
	}
	return d.chassis.Prepare(cards.Of(c))
}
