package agent

import (
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/remote"
)

// reload reads the file and all that it names. If any of that fails, nothing changes.
func (d *daemon) reload() error {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	err := d.reloadLocked()
	d.reloadFailed.Store(err != nil)
	if err != nil {
		for line := range strings.Lines(err.Error()) {
			d.log.Error("the reload is refused, and nothing has changed", "error", strings.TrimSpace(line))
		}
		return err
	}
	d.log.Info("reloaded", "file", d.Config)
	return nil
}

func (d *daemon) reloadLocked() error {
	file, err := d.load()
	if err != nil {
		return err
	}
	commitAccess, err := d.prepareAccess(file)
	if err != nil {
		return err
	}
	commitCards, err := d.prepareCards(file)
	if err != nil {
		return err
	}
	commitAccess()
	commitCards()
	d.store.Replace(file)
	d.logWarnings()
	return nil
}

func (d *daemon) logWarnings() {
	for _, warning := range d.store.Config().Warnings {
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
	return d.chassis.Prepare(cardsOf(c))
}

func cardsOf(c *config.Config) (cards []remote.Card) {
	for _, card := range c.Cards {
		files := remote.TLS{CA: card.CA, Certificate: card.Certificate, Key: card.Key}
		cards = append(cards, remote.Card{Name: card.Name, Address: card.Address, TLS: files})
	}
	return cards
}
