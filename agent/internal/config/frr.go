package config

import (
	"iter"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

// FRR is what has been configured in the bfd block of FRR's shell.
type FRR struct {
	Profiles []*Entry
	// Peers are sessions. They may have the path of one of the file's, and then share it.
	Peers []*Entry
	// Stopped is set from the end of FRR's daemons to their next start. The peers rest meanwhile.
	Stopped bool
}

// FRRStock is what bfdd gives a peer unless it is told otherwise.
var FRRStock = Settings{TX: 300 * time.Millisecond, RX: 300 * time.Millisecond, Multiplier: 3, MinTTL: 254}

// WithFRR returns c with FRR's part, which may be nil. A profile that both have takes each
// setting from FRR first, but keeps the file's keys.
func (c *Config) WithFRR(frr *FRR) *Config {
	if frr == nil {
		return c
	}
	with := *c
	with.FRR = frr
	with.frrProfiles = make(map[string]*Entry, len(frr.Profiles))
	for _, e := range frr.Profiles {
		with.frrProfiles[e.Name] = e
	}
	if frr.Stopped {
		with.restingPeers = map[netip.Addr][]*Entry{}
		for _, e := range frr.Peers {
			with.restingPeers[e.Path.Peer] = append(with.restingPeers[e.Path.Peer], e)
		}
	}
	return &with
}

// RestingAuth returns the keys of FRR's peer on a path while FRR is stopped, or nil.
func (c *Config) RestingAuth(path hal.Path) *Auth {
	for _, e := range c.restingPeers[path.Peer] {
		if c.overlaps(e.Path, path) {
			return e.Or(c.Profile(e.Profile)).Auth
		}
	}
	return nil
}

// ProfileNames yields the names that a session can select.
func (c *Config) ProfileNames() iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, index := range []map[string]*Entry{c.profiles, c.frrProfiles} {
			for name := range index {
				if !yield(name) {
					return
				}
			}
		}
	}
}

// HasProfile reports whether the file, the layer or FRR has a profile.
func (c *Config) HasProfile(name string) bool {
	return c.profiles[name] != nil || c.frrProfiles[name] != nil
}

// Profile returns the settings of a profile. They are all unset if there is none of that name.
func (c *Config) Profile(name string) (s Settings) {
	if e := c.profiles[name]; e != nil {
		s = e.Settings
	}
	e := c.frrProfiles[name]
	if e == nil {
		return s
	}
	both := e.Or(s)
	if s.Auth.Signs() {
		both.Auth = s.Auth
	}
	return both
}

// InheritedByFRR is Inherited for a session of FRR's. While the agent answers for bfdd, FRR's stock
// timers take the place of the built-in ones.
func (c *Config) InheritedByFRR(iface string) Settings {
	if c.FRR == nil {
		return c.Inherited(iface)
	}
	timers := Settings{TX: FRRStock.TX, RX: FRRStock.RX, Multiplier: FRRStock.Multiplier}
	return c.stated(iface).Or(timers).Or(c.Inherited(iface))
}

// describeFRR has the own settings of FRR's profiles or peers.
func describeFRR(section string, kind Kind, all []*Entry) iter.Seq[Description] {
	return describeEach(all, func(e *Entry) Description {
		d := Description{Section: section, Name: e.Name}
		d.addFromLevels(kind.fields(), []level{{entry: e, origin: Origin{Source: FromFRR}}})
		return d
	})
}
