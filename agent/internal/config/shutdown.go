package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A PathShutdown is the operator's shutdown of whichever session runs on a path, for sessions
// that have no entry to put it in. It asks for no session, and so keeps none alive.
type PathShutdown struct {
	Peer      netip.Addr `json:"peer"`
	Local     netip.Addr `json:"local,omitzero"`
	Interface string     `json:"interface,omitempty"`
	VRF       string     `json:"vrf,omitempty"`
	Multihop  bool       `json:"multihop,omitempty"`
	// Shutdown is false to exempt the path from a shutdown that it would inherit.
	Shutdown bool `json:"shutdown"`
}

// Path returns the path. What it leaves open matches any, as in Overlap.
func (s PathShutdown) Path() hal.Path {
	return hal.Path{Peer: s.Peer, Local: s.Local, Interface: s.Interface, VRF: s.VRF, Multihop: s.Multihop}
}

// PathName returns the name that a static session on a path has by default.
func PathName(path hal.Path) string { return defaultName(path) }

func validateShutdowns(all []PathShutdown) error {
	if slices.ContainsFunc(all, func(s PathShutdown) bool { return !s.Peer.IsValid() }) {
		return errors.New("an entry of shutdowns has no peer")
	}
	return nil
}

func indexShutdowns(all []PathShutdown) map[netip.Addr][]PathShutdown {
	index := map[netip.Addr][]PathShutdown{}
	for _, s := range all {
		index[s.Peer] = append(index[s.Peer], s)
	}
	return index
}

// Shutdowns lists the paths that are shut down or enabled.
func (c *Config) Shutdowns() []PathShutdown { return c.layer.Shutdowns }

// ShutdownOf returns what the operator has said about a path, or zero. A path whose
// interface has yet to be found counts as shut down if it may turn out to be, so that a
// session is never enabled for a moment as it starts.
func (c *Config) ShutdownOf(path hal.Path) (position Switch) {
	for _, s := range c.shutdowns[path.Peer] {
		if !Overlap(s.Path(), path) {
			continue
		}
		if s.Shutdown {
			return On
		}
		position = Off
	}
	return position
}

// SetShutdownOf replaces what the operator has said about a path. Zero only removes that.
func (e *Edit) SetShutdownOf(path hal.Path, position Switch) error {
	all := slices.DeleteFunc(slices.Clone(e.layer.Shutdowns), func(s PathShutdown) bool {
		return Overlap(s.Path(), path)
	})
	if position != 0 {
		all = append(all, PathShutdown{
			Peer:      path.Peer,
			Local:     path.Local,
			Interface: path.Interface,
			VRF:       path.VRF,
			Multihop:  path.Multihop,
			Shutdown:  position == On,
		})
	}
	if len(all) > MaxSessions {
		return fmt.Errorf("there would be more shutdowns than the limit of %d", MaxSessions)
	}
	e.layer.Shutdowns = all
	return nil
}
