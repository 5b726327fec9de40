package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// check finds what is wrong between the parts of a file, and indexes it.
func (c *Config) check(p *yamlfile.Problems) {
	c.findTies(p)
	registry := newRegistry(c)
	for _, kind := range []Kind{Profile, Interface, Session} {
		for _, e := range c.entries(kind) {
			if err := registry.add(kind, e); err != nil {
				p.Add(e.line, err)
			}
		}
	}

	table := routeTable{}
	for _, r := range c.Routes {
		p.AddAll(r.line, r.enter(c, table))
	}
	c.findNextHops()
	for _, r := range c.Rules {
		p.AddAll(r.line, r.finish(c))
	}
	for _, h := range c.Hooks {
		p.AddAll(h.line, h.finish(c))
	}
	c.warnOfSmallRange()
	lines := map[string]int{}
	unique := func(what, name string, line int) {
		if first, ok := lines[what+name]; ok {
			p.Add(line, fmt.Errorf("%s %s is repeated; it is also on line %d", what, yamlfile.Quote(name), first))
		}
		lines[what+name] = line
	}
	for _, card := range c.Cards {
		p.AddAll(card.line, card.finish(c))
		unique("card", card.Name, card.line)
	}
	for _, user := range c.Access.Users {
		p.AddAll(user.line, user.finish(c))
		unique("user", user.Name, user.line)
	}
}

// A registry indexes a Config's entries, and refuses those that clash.
type registry struct {
	config         *Config
	discriminators map[wire.Discriminator]*Entry
	dynamic        uint64
	// paths has each session under its own path, and under that path with the
	// interface, the local address or both replaced by a wildcard. It is filled
	// only for peers with more than one session.
	paths map[hal.Path]*Entry
	peers map[netip.Addr]*Entry
}

func newRegistry(c *Config) *registry {
	c.profiles = make(map[string]*Entry, len(c.Profiles))
	c.interfaces = make(map[string]*Entry, len(c.Interfaces))
	c.sessions = make(map[string]*Entry, len(c.Sessions))
	return &registry{
		config:         c,
		discriminators: map[wire.Discriminator]*Entry{},
		paths:          map[hal.Path]*Entry{},
		peers:          map[netip.Addr]*Entry{},
	}
}

func (e *Entry) origin(file string) string {
	if e.line == 0 {
		return yamlfile.Quote(e.Name) + ", which was added at run time"
	}
	return fmt.Sprintf("%s on line %d of %s", yamlfile.Quote(e.Name), e.line, file)
}

func (r *registry) add(kind Kind, e *Entry) error {
	c := r.config
	index := c.index(kind)
	iface := e.Path.Interface
	if kind == Interface {
		iface = cmp.Or(e.Port, e.Name)
	}
	if other := index[e.Name]; other != nil {
		return fmt.Errorf("this %v repeats %s", kind, other.origin(c.File))
	}
	if device := c.devices[e.Name]; kind == Interface && device != nil {
		return fmt.Errorf("this port has its settings under its device, %s", device.origin(c.File))
	}
	if err := c.checkCard(iface); err != nil {
		return err
	}
	if kind == Session {
		if err := r.addSession(e); err != nil {
			return err
		}
	}
	index[e.Name] = e
	return nil
}

func (r *registry) addSession(e *Entry) error {
	c := r.config
	if other := r.overlapping(e); other != nil {
		return fmt.Errorf("this session repeats the path of %s", other.origin(c.File))
	}
	if e.Profile != "" && c.profiles[e.Profile] == nil {
		return errNoProfile(e.Profile)
	}
	if c.Micro(e) && c.Effective(e).HostStack == On {
		return errors.New("micro-bfd cannot go through the host's stack, which does not send by one member; " +
			"give this session host-stack: false")
	}
	if c.Micro(e) && CardOf(c.PortOf(e.Path.Interface)) != "" {
		return errors.New("micro-bfd needs the interface of a LAG, and this one stands for a card's port")
	}
	if c.Micro(e) && e.DHCP {
		return errors.New("micro-bfd cannot take its peer from dhcp, which needs the LAG to work first")
	}
	switch other := r.discriminators[e.LocalDiscriminator]; {
	case other != nil:
		return fmt.Errorf("local-discriminator %d is also that of %s", e.LocalDiscriminator, other.origin(c.File))
	case len(c.sessions) == MaxSessions:
		return fmt.Errorf("there are more sessions than the limit of %d", MaxSessions)
	case e.LocalDiscriminator != 0:
		r.discriminators[e.LocalDiscriminator] = e
	default:
		// A file with too many gets a warning, and its sessions come first.
		r.dynamic++
		if e.line == 0 && !c.Discriminators.holds(r.dynamic) {
			return c.Discriminators.Exhausted()
		}
	}
	if r.peers[e.Path.Peer] == nil {
		r.peers[e.Path.Peer] = e
	} else {
		r.enter(e)
	}
	return nil
}

func errNoProfile(name string) error {
	return fmt.Errorf("there is no profile named %s under profiles", yamlfile.Quote(name))
}

var anyLocal = netip.IPv6Unspecified()

const anyInterface = "*"

// pathKey is e's path with another interface and local address. A micro-BFD
// session does not clash with one over the whole LAG.
func (r *registry) pathKey(e *Entry, iface string, local netip.Addr) hal.Path {
	key := hal.Path{Peer: e.Path.Peer, Multihop: e.Path.Multihop, Interface: r.config.PortOf(iface), Local: local}
	if iface == "" || iface == anyInterface {
		key.VRF = e.Path.VRF
	}
	if r.config.Micro(e) {
		key.Member = anyInterface
	}
	return key
}

func (r *registry) enter(e *Entry) {
	for _, iface := range []string{e.Path.Interface, anyInterface} {
		for _, local := range []netip.Addr{e.Path.Local, anyLocal} {
			r.paths[r.pathKey(e, iface, local)] = e
		}
	}
}

// overlapping returns an earlier session whose path overlaps e's, as Overlap
// judges, without comparing e with each.
func (r *registry) overlapping(e *Entry) *Entry {
	first := r.peers[e.Path.Peer]
	if first == nil {
		return nil
	}
	r.enter(first)
	ifaces := []string{e.Path.Interface, ""}
	locals := []netip.Addr{e.Path.Local, {}}
	if e.Path.Interface == "" {
		ifaces = []string{anyInterface}
	}
	if !e.Path.Local.IsValid() {
		locals = []netip.Addr{anyLocal}
	}
	for _, iface := range ifaces {
		for _, local := range locals {
			if other := r.paths[r.pathKey(e, iface, local)]; other != nil {
				return other
			}
		}
	}
	return nil
}
