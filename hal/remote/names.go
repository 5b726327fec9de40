package remote

import (
	"errors"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
)

// A card knows nothing of the name that it has here, and a reload may change that. So all that
// is kept of a card is in its own terms, and this file translates what comes from the agent
// and what goes to it.

func backendName(card string) string { return "card/" + card }

// inCardsTerms returns s with the card's own name for its link.
func inCardsTerms(s hal.Session) hal.Session {
	s.Path.Interface = mux.ParsePort(s.Path.Interface).Name
	if member := mux.ParsePort(s.Path.Member); member.Card != "" {
		s.Path.Interface = member.Name
		s.Path.Member = member.Name
	}
	return s
}

func (c *card) portLocked(iface string) string { return mux.Port{Card: c.name, Name: iface}.String() }

// pathForAgentLocked leaves out the name of the controller's LAG, which the card was never told.
func (c *card) pathForAgentLocked(path hal.Path) hal.Path {
	if path.Member != "" && path.Member == path.Interface {
		path.Member = c.portLocked(path.Member)
		path.Interface = ""
		return path
	}
	path.Interface = c.portLocked(path.Interface)
	return path
}

func (c *card) survivorForAgentLocked(s *session) hal.Session {
	survivor := s.onCard
	survivor.Path = c.pathForAgentLocked(survivor.Path)
	return survivor
}

func (c *card) locationForAgentLocked(l hal.Location) *hal.Location {
	if l.Interface != "" {
		l.Interface = c.portLocked(l.Interface)
	}
	l.Backend = strings.TrimSuffix(c.name+"/"+l.Backend, "/")
	l.Clock = backendName(c.name)
	l.Durable = true
	if l.Fault == hal.Stale || l.Fault == hal.Stopped {
		l.Backend = backendName(c.name)
		l.Detail = c.explainLocked(l.Fault)
	}
	return &l
}

func (c *card) explainLocked(fault hal.Fault) string {
	switch {
	case fault == hal.Stopped:
		return "card " + c.name + " was stopped or replaced, and told the peer AdminDown"
	case errors.Is(c.absence, errStandby):
		return "another controller has card " + c.name + ", and this one is its standby"
	}
	return "card " + c.name + " is out of reach"
}

// rename gives the card another name, and tells the agent where its sessions are under that.
func (c *card) rename(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if name == c.name {
		return
	}
	c.log.Info("a card has a new name", "card", name, "was", c.name)
	c.name = name
	c.capabilities.Name = backendName(name)
	for _, s := range c.sessions {
		if s.phase.wanted() {
			c.reportLocationLocked(s, s.location)
		}
	}
}
