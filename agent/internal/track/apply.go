package track

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform"
)

// applyRoutes makes changes, and returns the error of the lowest prefix that failed.
func (k *kernel) applyRoutes(changes []platform.RouteChange) error {
	var refused *platform.RouteChange
	var summary changeSummary
	for i, err := range k.router.Change(changes) {
		c := &changes[i]
		err = k.record(*c, err)
		if err != nil && len(c.Hops) > 0 && !errors.Is(err, unix.EEXIST) {
			err = k.installWhatFits(*c, err)
		}
		k.noteRefusal(c.RouteKey, err)
		if err != nil && (refused == nil || c.Prefix.Compare(refused.Prefix) < 0) {
			refused = c
		}
		summary.add(c.Prefix, c.Installed, k.routes[c.RouteKey])
	}
	summary.log(k.log)
	if refused == nil {
		return nil
	}
	return fmt.Errorf("route %v: %w", refused.Prefix, k.refusals[refused.RouteKey])
}

// record notes the outcome of a change, and returns its error if that is a real one.
func (k *kernel) record(c platform.RouteChange, err error) error {
	switch {
	case len(c.Hops) == 0 && (err == nil || errors.Is(err, unix.ESRCH)):
		delete(k.routes, c.RouteKey)
		return nil
	case err == nil:
		k.routes[c.RouteKey] = c.Hops
		k.noteLinks(c.Hops)
	}
	return err
}

// setHops gives one route its next hops.
func (k *kernel) setHops(key platform.RouteKey, hops []platform.NextHop) error {
	c := platform.RouteChange{RouteKey: key, Hops: hops, Installed: k.routes[key]}
	return k.record(c, k.router.Change([]platform.RouteChange{c})[0])
}

// installWhatFits follows a change that the kernel refused as a whole. It finds by trial
// the next hops that the kernel takes, so that one which it does not take holds up neither
// the coming nor the going of another. It returns why one is left out.
func (k *kernel) installWhatFits(c platform.RouteChange, refusal error) error {
	isNew := func(hop platform.NextHop) bool { return !hasHop(c.Installed, hop) }
	accepted := slices.DeleteFunc(slices.Clone(c.Hops), isNew)
	// Even those that are installed have to be tried: the kernel keeps what it would not take.
	// The likely culprits go first, so that the others stay installed throughout.
	if len(accepted) > 0 && k.setHops(c.RouteKey, accepted) != nil {
		accepted = slices.DeleteFunc(accepted, k.offSubnet)
		if len(accepted) > 0 && k.setHops(c.RouteKey, accepted) != nil {
			accepted = nil
		}
	}
	for _, hop := range c.Hops {
		if hasHop(accepted, hop) {
			continue
		}
		trial := slices.Concat(accepted, []platform.NextHop{hop})
		if err := k.setHops(c.RouteKey, trial); err != nil {
			refusal = fmt.Errorf("next hop %v: %w", hop.Via, err)
			continue
		}
		accepted = trial
	}
	if len(accepted) == 0 && len(c.Installed) > 0 {
		return errors.Join(refusal, k.setHops(c.RouteKey, nil))
	}
	return refusal
}

// offSubnet reports whether a next hop names a link that has no address in its subnet.
func (k *kernel) offSubnet(hop platform.NextHop) bool {
	link, named := k.network.Link(hop.Link)
	return named && !hop.OnLink && !k.faces(link, hop.Via)
}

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
			log.Info(line.message, "count", line.count, "first", line.first.String(), "via", line.via.String())
		}
	}
}
