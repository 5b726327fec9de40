package config

import (
	"fmt"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// This file is the operator's drains. One keeps our routes and rules off whichever session runs on a path.

// Drains lists the paths that are drained.
func (c *Config) Drains() []Place { return c.layer.Drains }

// Drained reports whether a path is drained, or may turn out to be once its interface is found.
func (c *Config) Drained(path hal.Path) bool {
	return slices.ContainsFunc(c.drains[path.Peer], func(p Place) bool { return c.overlaps(p.Path(), path) })
}

// SetDrain drains a path, or undoes that.
func (e *Edit) SetDrain(path hal.Path, drained bool) error {
	all := slices.DeleteFunc(slices.Clone(e.layer.Drains), func(p Place) bool {
		return e.file.overlaps(p.Path(), path)
	})
	if drained {
		all = append(all, placeOf(path))
	}
	if len(all) > MaxSessions {
		return fmt.Errorf("there would be more drains than the limit of %d", MaxSessions)
	}
	e.layer.Drains = all
	return nil
}

func describeDrain(p Place) Description {
	d := Description{Section: "drains", Name: PathName(p.Path())}
	d.add(Setting{Key: "drained"}, "true", Origin{Source: FromRunTime})
	return d
}
