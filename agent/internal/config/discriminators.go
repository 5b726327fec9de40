package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// defaultMax is where a range ends at first, if no max is set.
const defaultMax = 16383

// A Range holds the dynamic discriminators.
type Range struct {
	Min, Max wire.Discriminator
	// Grows is set if the file gives no max. Max then rises whenever the range is full.
	Grows bool
	line  int
}

// Size returns how many discriminators the range has now.
func (r Range) Size() uint64 { return uint64(r.Max-r.Min) + 1 }

// Doubled returns the range with twice the size, as far as 32 bits allow.
func (r Range) Doubled() Range {
	r.Max = wire.Discriminator(min(uint64(r.Max)+r.Size(), math.MaxUint32))
	return r
}

// Exhausted returns the error for a range with no discriminator left.
func (r Range) Exhausted() error {
	return fmt.Errorf("all %d discriminators from %d to %d are in use; %s", r.Size(), r.Min, r.Max, r.wayOut())
}

func (r Range) wayOut() string {
	if r.Grows || r.Max == math.MaxUint32 {
		return "lower min under dynamic-discriminators"
	}
	return "raise max under dynamic-discriminators, or leave it out"
}

// holds reports whether the range has room for so many sessions, once it has grown.
func (r Range) holds(sessions uint64) bool {
	if r.Grows {
		r.Max = math.MaxUint32
	}
	return sessions <= r.Size()
}

// finished gives a range without a Max one to start from.
func (r Range) finished() Range {
	if r.Max != 0 {
		return r
	}
	r.Grows = true
	r.Max = defaultMax
	if r.Min > defaultMax {
		r.Max = wire.Discriminator(min(uint64(r.Min)+maxStaticDiscriminator, math.MaxUint32))
	}
	return r
}

func (r *reader) discriminators(n *yaml.Node) {
	set := Range{Min: r.config.Discriminators.Min, line: n.Line}
	valid := readMapping(r, n, &set, rangeFields, nil)
	if !valid {
		return
	}
	set = set.finished()
	if set.Min > set.Max {
		r.Add(n.Line, fmt.Errorf("dynamic-discriminators: min %d is above max %d", set.Min, set.Max))
		return
	}
	r.config.Discriminators = set
}

// warnOfSmallRange adds a warning if the sessions that the configuration asks for cannot
// all have a discriminator.
func (c *Config) warnOfSmallRange() {
	r := c.Discriminators
	if r.holds(uint64(len(c.Sessions) + len(c.Routes) + len(c.Rules) + len(c.Hooks))) {
		return
	}
	needed := c.discriminatorsNeeded()
	if r.holds(needed) {
		return
	}
	warning := yamlfile.Problems{File: c.File}
	warning.Add(r.line, fmt.Errorf("the sessions, with those of routes, rules and hooks, need %d discriminators, and "+
		"there are %d from %d to %d, so some will not run; %s", needed, r.Size(), r.Min, r.Max, r.wayOut()))
	c.Warnings = slices.Concat(c.Warnings, warning.Lines())
}

// discriminatorsNeeded counts the sessions without a configured discriminator. It is the
// least that they can need: paths that may be the same count once, and so does a LAG.
func (c *Config) discriminatorsNeeded() (needed uint64) {
	paths := map[netip.Addr][]hal.Path{}
	for _, e := range c.Sessions {
		paths[e.Path.Peer] = append(paths[e.Path.Peer], e.Path)
		if e.LocalDiscriminator == 0 {
			needed++
		}
	}
	count := func(t *Target) {
		path := t.Request.Path
		mayShare := func(other hal.Path) bool { return Overlap(path, other) }
		if t.Tracked() && !slices.ContainsFunc(paths[path.Peer], mayShare) {
			paths[path.Peer] = append(paths[path.Peer], path)
			needed++
		}
	}
	for _, r := range c.Routes {
		count(&r.Target)
	}
	for _, r := range c.Rules {
		count(&r.Target)
	}
	for _, h := range c.Hooks {
		count(&h.Target)
	}
	return needed
}
