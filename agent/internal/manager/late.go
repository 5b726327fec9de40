package manager

// This file is about survivors on cards. They can turn up at any time: when a card is back in
// reach, and when this controller takes it over from another.

import (
	"math"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An aliaser is a HAL that can know a survivor by another discriminator than the one on the wire.
type aliaser interface {
	Alias(survivor hal.Session, id wire.Discriminator) (hal.Session, bool)
}

// aliasTries is how many drawn discriminators are offered as an alias, and then how many
// from the top of all. The card refuses those that it is using itself.
const aliasTries = 8

// adoptLate carries on a survivor that turned up after the start. Sessions that have its path
// or its discriminator make way, unless they have something to lose.
func (m *Manager) adoptLate(s hal.Session) {
	var rivals []*entry
	if p := m.peers[s.Path.Peer]; p != nil {
		rivals = slices.DeleteFunc(slices.Clone(p.sessions), func(e *entry) bool {
			return !overlap(e.status.Path, s.Path, m.host) || e.status.Path.Interface != s.Path.Interface
		})
	}
	hasPeer := func(e *entry) bool { return e.phase != phaseLeaving && e.status.Heard && !e.isOutdatedBy(s) }
	if slices.ContainsFunc(rivals, hasPeer) {
		m.dismiss(s)
		return
	}
	if e := m.entries[s.ID()]; e != nil && e.yieldsDiscriminatorTo(s) {
		rivals = append(rivals, e)
	}
	for _, e := range rivals {
		if e.phase == phaseGone {
			continue
		}
		if e.isOutdatedBy(s) {
			// It must say no goodbye, which the survivor's peer would take for the survivor's.
			silent := *e.status
			silent.Heard = false
			e.status = &silent
		}
		m.markChanged(m.peerOf(e.status.Path.Peer))
		m.replace(e, "a card has turned out to run a session with its path or its discriminator")
	}
	m.adopt(s)
}

// awaitsCard reports whether the session is a card's survivor that has not been programmed. Its
// card keeps its events back, so any that come are for the last holder of its discriminator.
func (e *entry) awaitsCard() bool {
	return e.phase == phaseAdopted && strings.Contains(e.status.Path.Interface, "/")
}

// outdates reports whether event is a Reset from before the session was adopted. That is for the
// last holder of its discriminator too, and may still be on its way when the survivor is programmed.
func (e *entry) outdates(event hal.Event) bool {
	return event.Kind == hal.Reset && e.adoptedAt != nil && !event.Time.IsZero() && event.Time.Before(*e.adoptedAt)
}

func cardOf(path hal.Path) string {
	card, _, _ := strings.Cut(path.Interface, "/")
	return card
}

// isOutdatedBy reports whether a rival of the survivor is only what we last knew of its card.
func (e *entry) isOutdatedBy(survivor hal.Session) bool {
	return e.status.Stale() && cardOf(e.status.Path) == cardOf(survivor.Path)
}

// yieldsDiscriminatorTo reports whether nobody would notice if the session got another.
func (e *entry) yieldsDiscriminatorTo(survivor hal.Session) bool {
	neverRan := !e.status.Heard && e.status.Ups == 0 && e.settings.local == 0
	return neverRan || e.phase == phaseLeaving || e.isOutdatedBy(survivor)
}

// withAlias returns a survivor under a discriminator that is free, or as it is if the HAL
// cannot do that.
func (m *Manager) withAlias(s hal.Session) hal.Session {
	h, ok := m.hal.(aliaser)
	if !ok {
		return s
	}
	for range aliasTries {
		id, drawn := m.ids.draw(m.config.Discriminators, m.entries)
		if !drawn {
			break
		}
		if aliased, ok := h.Alias(s, id); ok {
			return aliased
		}
		m.ids.free(id) // or a range that is nearly full would never offer it again
	}
	top := wire.Discriminator(math.MaxUint32)
	for range aliasTries {
		for m.entries[top] != nil {
			top--
		}
		if aliased, ok := h.Alias(s, top); ok {
			return aliased
		}
		top--
	}
	return s
}
