package config

import (
	"fmt"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A PathShutdown is the operator's shutdown of whichever session runs on a path, for sessions
// that have no entry to put it in. It asks for no session, and so keeps none alive.
type PathShutdown struct {
	Place
	// Shutdown is false to exempt the path from a shutdown that it would inherit.
	Shutdown bool `json:"shutdown"`
}

// Shutdowns lists the paths that are shut down or enabled.
func (c *Config) Shutdowns() []PathShutdown { return c.layer.Shutdowns }

// ShutdownOf returns what the operator has said about a path, or zero. A path whose
// interface has yet to be found counts as shut down if it may turn out to be, so that a
// session is never enabled for a moment as it starts.
func (c *Config) ShutdownOf(path hal.Path) (position Switch) {
	for _, s := range c.shutdowns[path.Peer] {
		if !c.overlaps(s.Path(), path) {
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
		return e.file.overlaps(s.Path(), path)
	})
	if position != 0 {
		all = append(all, PathShutdown{placeOf(path), position == On})
	}
	if len(all) > MaxSessions {
		return fmt.Errorf("there would be more shutdowns than the limit of %d", MaxSessions)
	}
	e.layer.Shutdowns = all
	return nil
}

// ShutdownSource returns where the shutdown of a session was made, as far as the configuration has it.
func (c *Config) ShutdownSource(path hal.Path, name string, profiles []string) Source {
	says := func(kind Kind, name string) bool { return c.layer.of(kind)[name]["shutdown"] == "true" }
	if c.ShutdownOf(path) == On || says(Session, name) || says(Interface, c.DeviceOf(path.Interface)) {
		return FromRunTime
	}
	for _, profile := range profiles {
		if e := c.frrProfiles[profile]; e != nil && e.Shutdown == On {
			return FromFRR
		}
		if says(Profile, profile) {
			return FromRunTime
		}
	}
	return FromFile
}
