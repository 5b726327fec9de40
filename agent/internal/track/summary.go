package track

import (
	"context"
	"log/slog"
	"net/netip"

	"github.com/bfd-agent/bfd-agent/platform"
)

// A changeSummary counts changes by their kind, so that any number makes a few lines of log.
type changeSummary struct {
	withdrawn, installed, hopsLeft, hopsJoined changeCount
}

// A changeCount has the lowest prefix of its kind as an example.
type changeCount struct {
	count int
	first netip.Prefix
	via   netip.Addr
}

func (c *changeCount) add(prefix netip.Prefix, via netip.Addr) {
	if c.count == 0 || prefix.Compare(c.first) < 0 {
		c.first = prefix
		c.via = via
	}
	c.count++
}

func (s *changeSummary) add(prefix netip.Prefix, before, after []platform.NextHop) {
	switch {
	case len(before) > 0 && len(after) == 0:
		s.withdrawn.add(prefix, before[0].Via)
		return
	case len(before) == 0 && len(after) > 0:
		s.installed.add(prefix, after[0].Via)
		return
	}
	for _, hop := range before {
		if !hasHop(after, hop) {
			s.hopsLeft.add(prefix, hop.Via)
		}
	}
	for _, hop := range after {
		if !hasHop(before, hop) {
			s.hopsJoined.add(prefix, hop.Via)
		}
	}
}

func (s *changeSummary) log(log *slog.Logger) {
	for _, line := range []struct {
		message string
		changeCount
	}{
		{"routes withdrawn", s.withdrawn},
		{"next hops left their routes", s.hopsLeft},
		{"routes installed", s.installed},
		{"next hops joined their routes", s.hopsJoined},
	} {
		if line.count > 0 {
			log.LogAttrs(context.Background(), slog.LevelInfo, line.message, line.attributes()...)
		}
	}
}

func (c *changeCount) attributes() []slog.Attr {
	attributes := []slog.Attr{slog.Int("count", c.count), slog.String("first", c.first.String())}
	if c.via.IsValid() {
		attributes = append(attributes, slog.String("via", c.via.String()))
	}
	return attributes
}
