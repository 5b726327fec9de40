package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal"
)

// This file has the cards, and the ties between their ports and the devices of this host.

// A Card is a line card or port extender.
type Card struct {
	Name, Address        string
	CA, Certificate, Key string
	StaleTimeout         time.Duration
	line                 int
}

var (
	cardFields = fields[Card]{
		newField("name", "", device(), func(c *Card) *string { return &c.Name }),
		newField("address", "", fileName, func(c *Card) *string { return &c.Address }),
		newField("ca", "", fileName, func(c *Card) *string { return &c.CA }),
		newField("certificate", "", fileName, func(c *Card) *string { return &c.Certificate }),
		newField("key", "", fileName, func(c *Card) *string { return &c.Key }),
		newField("stale-timeout", "", duration(time.Second, 24*time.Hour),
			func(c *Card) *time.Duration { return &c.StaleTimeout }),
	}

	// fileInterfaceFields has the tie too. Routes are resolved by it, so only the file can set it.
	fileInterfaceFields = append(slices.Clone(interfaceFields),
		newField("port", "", port(), func(e *Entry) *string { return &e.Port }))
)

func (c *Card) finish(*Config) []error {
	_, _, notTCP := net.SplitHostPort(c.Address)
	switch local := strings.HasPrefix(c.Address, "unix:"); {
	case c.Name == "" || !local && notTCP != nil:
		return []error{errors.New("a card needs a name, and an address that is HOST:PORT or unix:PATH")}
	case !local && (c.CA == "" || c.Certificate == "" || c.Key == ""):
		return []error{errors.New("a card that is reached over TCP needs ca, certificate and key, for mutual TLS")}
	}
	return nil
}

func (c *Config) card(name string) *Card {
	i := slices.IndexFunc(c.Cards, func(card *Card) bool { return card.Name == name })
	if i < 0 {
		return nil
	}
	return c.Cards[i]
}

// checkCard returns an error for a port whose card is missing.
func (c *Config) checkCard(iface string) error {
	if card := CardOf(iface); card != "" && c.card(card) == nil {
		return fmt.Errorf("interface %s is on card %s, which is not under cards", iface, card)
	}
	return nil
}

// StaleTimeout returns how long the state of a session on a link may be unknown.
func (c *Config) StaleTimeout(link string) time.Duration {
	if card := c.card(CardOf(link)); card != nil && card.StaleTimeout != 0 {
		return card.StaleTimeout
	}
	return c.OrphanTimeout
}

// findTies indexes the interfaces that have a port.
func (c *Config) findTies(p *yamlfile.Problems) {
	c.devices = map[string]*Entry{}
	for _, e := range slices.Concat(c.Interfaces, c.Matches) {
		other := c.devices[e.Port]
		switch {
		case e.Port == "":
		case CardOf(e.Port) == "":
			p.Add(e.line, fmt.Errorf("port: %s is not CARD/NAME", yamlfile.Quote(e.Port)))
		case CardOf(e.Name) != "" || slices.Contains(c.Matches, e):
			p.Add(e.line, errors.New("port needs the name of the one device of this host that stands for it"))
		case other != nil:
			p.Add(e.line, fmt.Errorf("port %s is also that of %s", e.Port, other.origin(c.File)))
		default:
			c.devices[e.Port] = e
		}
	}
}

// HasTies reports whether any device stands for a port.
func (c *Config) HasTies() bool { return len(c.devices) > 0 }

// PortOf returns the port that a device stands for. It returns any other name as it is.
func (c *Config) PortOf(name string) string {
	if e := c.interfaces[name]; e != nil {
		return cmp.Or(e.Port, name)
	}
	return name
}

// DeviceOf returns the device that stands for a port. It returns any other name as it is.
func (c *Config) DeviceOf(name string) string {
	if e := c.devices[name]; e != nil {
		return e.Name
	}
	return name
}

// OnCard returns a path with the ports that its devices stand for.
func (c *Config) OnCard(path hal.Path) hal.Path {
	path.Interface = c.PortOf(path.Interface)
	path.Member = c.PortOf(path.Member)
	return path
}

// errUntied is for a route, which the kernel can only send by a device.
func errUntied(port string) error {
	return fmt.Errorf("no device of this host stands for %s; add {name: DEVICE, port: %[1]s} to interfaces", port)
}

// overlaps is Overlap for paths that may know one port by either of its names.
func (c *Config) overlaps(a, b hal.Path) bool { return Overlap(c.OnCard(a), c.OnCard(b)) }
