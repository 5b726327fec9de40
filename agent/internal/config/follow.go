package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal"
)

// NextHopOf returns the next hop through which a static multihop session is to
// be tested: that of the routes which name it. Only routes count that are in the
// session's VRF, with a prefix or a next hop of its address family. It is zero if there
// are none, or if they differ.
func (c *Config) NextHopOf(session string) hal.NextHop { return c.nextHops[session] }

// findNextHops works out the answers of NextHopOf, and the warnings about them.
func (c *Config) findNextHops() {
	// For each session, one route for each of the first few next hops.
	const mostNamed = 8
	examples := map[string][]*Route{}
	var sessions []string
	for _, r := range c.Routes {
		path := r.Request.Path
		sameFamily := r.testedHop().Via.Is4() == path.Peer.Is4() || r.Prefix.Addr().Is4() == path.Peer.Is4()
		if r.Session == "" || !path.Multihop || r.VRF != path.VRF || !sameFamily {
			continue
		}
		known := examples[r.Session]
		if known == nil {
			sessions = append(sessions, r.Session)
		}
		i := slices.IndexFunc(known, r.mayShareNextHop)
		switch {
		case i < 0 && len(known) < mostNamed:
			examples[r.Session] = append(known, r)
		case i >= 0 && known[i].Interface == "" && r.Interface != "":
			known[i] = r
		}
	}

	c.nextHops = map[string]hal.NextHop{}
	warnings := yamlfile.Problems{File: c.File}
	for _, session := range sessions {
		routes := examples[session]
		if len(routes) == 1 {
			c.nextHops[session] = routes[0].testedHop()
			continue
		}
		var hops []string
		for _, r := range routes {
			hops = append(hops, fmt.Sprintf("%s on line %d", r.hopText(), r.line))
		}
		warnings.Add(routes[0].line, fmt.Errorf(
			"the routes that follow session %s have different next hops (%s), so it is tested through "+
				"whichever the routing table picks; give each next hop a session of its own",
			yamlfile.Quote(session), strings.Join(hops, ", ")))
	}
	c.Warnings = slices.Concat(c.fileWarnings, warnings.Lines())
}

// testedHop returns where the route's multihop session has to send. Without a gateway that is
// to its peer on the route's interface, as the route's own packets would go. So a session whose
// gateway is not known yet does not come Up by another uplink.
func (r *Route) testedHop() hal.NextHop {
	return hal.NextHop{Via: cmp.Or(r.Via, r.Request.Path.Peer), Interface: r.Interface}
}

// mayShareNextHop takes an interface that is left out to match any.
func (r *Route) mayShareNextHop(other *Route) bool {
	return r.Via == other.Via && (r.Interface == other.Interface || r.Interface == "" || other.Interface == "")
}

// outdated reports whether t names a session that is no longer as t found it.
func (t *Target) outdated(c *Config) bool {
	s := c.sessions[t.Session]
	return s != nil && (s.Path != t.Request.Path || c.Micro(s))
}

// retarget resolves again each route, rule and hook whose session has changed.
// It works on copies, because c shares them with the file's Config. It returns,
// by session, why one that follows it is no longer valid.
func (c *Config) retarget() map[string]error {
	invalid := map[string]error{}
	report := func(what string, line int, session string, errs ...error) {
		if err := cmp.Or(errs...); err != nil && invalid[session] == nil {
			invalid[session] = fmt.Errorf("the %s on line %d of %s follows session %s, and would be invalid: %w",
				what, line, c.File, yamlfile.Quote(session), err)
		}
	}

	c.Rules = slices.Clone(c.Rules)
	for i, old := range c.Rules {
		if old.outdated(c) {
			r := *old
			r.Request = Entry{}
			report("rule", r.line, r.Session, r.finish(c)...)
			c.Rules[i] = &r
		}
	}
	c.Hooks = slices.Clone(c.Hooks)
	for i, old := range c.Hooks {
		if old.outdated(c) {
			h := *old
			h.Request = Entry{}
			report("hook", h.line, h.Session, h.finish(c)...)
			c.Hooks[i] = &h
		}
	}

	if !slices.ContainsFunc(c.Routes, func(r *Route) bool { return r.outdated(c) }) {
		return invalid
	}
	// The routes that stay go into the table first, so that a clash is blamed on one that moved.
	table := routeTable{}
	for _, r := range c.Routes {
		if !r.outdated(c) {
			_ = table.add(r) // they fitted together in the file
		}
	}
	c.Routes = slices.Clone(c.Routes)
	for i, old := range c.Routes {
		if old.outdated(c) {
			r := *old.written
			errs := r.enter(c, table)
			report("route", r.line, r.Session, errs...)
			if len(errs) == 0 { // or else it goes on waiting for a gateway, or c is refused
				c.Routes[i] = &r
			}
		}
	}
	c.findNextHops()
	c.warnOfSmallRange()
	return invalid
}
