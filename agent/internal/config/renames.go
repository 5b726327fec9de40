package config

import (
	"maps"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
)

// Renames has the new names of cards, by their old ones.
type Renames map[string]string

// RenamedSince returns the cards that have the same address as in old, and another name.
func (c *Config) RenamedSince(old *Config) Renames {
	isIn := func(other *Config, card *Card) bool {
		same := other.card(card.Name)
		return same != nil && same.Address == card.Address
	}
	renames := Renames{}
	for _, was := range old.Cards {
		for _, is := range c.Cards {
			if was.Address == is.Address && !isIn(c, was) && !isIn(old, is) {
				renames[was.Name] = is.Name
			}
		}
	}
	return renames
}

// Apply returns a path with the new name of its card.
func (r Renames) Apply(path hal.Path) hal.Path {
	path.Interface = r.link(path.Interface)
	path.Member = r.link(path.Member)
	return path
}

func (r Renames) link(link string) string {
	card, name, _ := splitPort(link)
	if r[card] == "" {
		return link
	}
	return r[card] + "/" + name
}

// after renames the link that follows a separator, as in a session's default name or an address's zone.
func (r Renames) after(separator, text string) string {
	before, link, found := strings.Cut(text, separator)
	if !found {
		return text
	}
	return before + separator + r.link(link)
}

// Renamed returns the layer with the new names of its cards.
func (l Layer) Renamed(r Renames) Layer {
	renamed := Layer{Interfaces: map[string]Values{}, Sessions: map[string]Values{}, Profiles: l.Profiles}
	for name, values := range l.Interfaces {
		renamed.Interfaces[r.link(name)] = values
	}
	for name, values := range l.Sessions {
		values = maps.Clone(values)
		for key, text := range values {
			switch key {
			case "interface":
				values[key] = r.link(text)
			case "peer", "local":
				values[key] = r.after("%", text)
			}
		}
		renamed.Sessions[r.after("@", name)] = values
	}
	for _, shutdown := range l.Shutdowns {
		shutdown.Interface = r.link(shutdown.Interface)
		renamed.Shutdowns = append(renamed.Shutdowns, shutdown)
	}
	for _, place := range l.Drains {
		place.Interface = r.link(place.Interface)
		renamed.Drains = append(renamed.Drains, place)
	}
	return renamed
}
