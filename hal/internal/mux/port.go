package mux

import (
	"cmp"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A Port is an interface of a card. Above the multiplexer it is called CARD/NAME, which no
// interface of Linux can be.
type Port struct {
	Card, Name string
}

// ParsePort takes an interface's name apart. One of the host's has no Card.
func ParsePort(iface string) Port {
	card, name, onCard := strings.Cut(iface, "/")
	if !onCard {
		return Port{Name: iface}
	}
	return Port{Card: card, Name: name}
}

func (p Port) String() string { return p.Card + "/" + p.Name }

// cardOf returns the name of the card that a path is on, or "".
func cardOf(path hal.Path) string {
	return cmp.Or(ParsePort(path.Member).Card, ParsePort(path.Interface).Card)
}
