package os9

import (
	"cmp"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// An interface that is renamed CARD/NAME keeps its own name, as the device that stands for that port.

// name returns an interface's name on the host.
func (w *writer) name(defaultName string) string {
	if w.portOf(defaultName) != "" {
		return defaultName
	}
	return cmp.Or(w.names[defaultName], defaultName)
}

func (w *writer) portOf(defaultName string) string {
	return when(config.CardOf(w.names[defaultName]) != "", w.names[defaultName])
}

func (w *writer) cards() (cards []string) {
	for _, name := range w.names {
		if card := config.CardOf(name); card != "" {
			cards = append(cards, card)
		}
	}
	slices.Sort(cards)
	return slices.Compact(cards)
}

// cardsSection returns one with placeholders, since the capture does not say how cards are reached.
func (w *writer) cardsSection() (section string) {
	for _, card := range w.cards() {
		section += item([]string{
			"name", card, "address", "HOST:9341", "ca", "cards.crt", "certificate", "controller.crt",
			"key", "controller.key",
		})
	}
	return when(section != "", "cards:\n"+section)
}

// askForCards makes a note, and returns a comment.
func (w *writer) askForCards() (comment string) {
	if len(w.cards()) == 0 {
		return ""
	}
	w.note(source{}, "add "+strings.Join(w.cards(), ", ")+" under cards, as the end of the result shows")
	for line := range strings.Lines("Add the cards:\n" + w.cardsSection()) {
		comment += "# " + line
	}
	return comment
}
