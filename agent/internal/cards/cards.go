// Package cards joins a chassis to the configuration, to the state directory and to the health
// report. A File has a goroutine of its own, and any may call the rest.
package cards

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/remote"
)

// Of returns the cards of a configuration.
func Of(c *config.Config) (cards []remote.Card) {
	for _, card := range c.Cards {
		files := remote.TLS{CA: card.CA, Certificate: card.Certificate, Key: card.Key}
		cards = append(cards, remote.Card{Name: card.Name, Address: card.Address, TLS: files})
	}
	return cards
}

// Owed has a line for each box that left the configuration, and could not be told.
func Owed(chassis *remote.Chassis) (err error) {
	for _, box := range chassis.Boxes() {
		if box.Problem != "" {
			err = errors.Join(err, fmt.Errorf(
				"the former card %s at %s is owed an AdminDown, and is asked until %s: %s",
				box.Name, box.Address, box.OwedUntil.UTC().Format(time.RFC3339), box.Problem))
		}
	}
	return err
}

// Expiring has a line for each certificate that has to be renewed.
func Expiring(chassis *remote.Chassis) (err error) {
	for _, warning := range chassis.Expiring() {
		err = errors.Join(err, errors.New(warning))
	}
	return err
}

// Cleanup ends the sessions that a dead agent left on the configured cards, and on those that its
// state directory names.
func Cleanup(configured []remote.Card, dir string, log *slog.Logger) error {
	cards := configured
	for _, box := range read(dir, log) {
		if !slices.ContainsFunc(configured, func(card remote.Card) bool { return card.Address == box.Address }) {
			cards = append(cards, box.Card)
		}
	}
	if err := remote.Cleanup(cards, log); err != nil {
		return err
	}
	return write(dir, nil)
}
