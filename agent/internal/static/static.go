// Package static keeps the configuration's sessions claimed. The store calls it,
// one change at a time.
package static

import (
	"log/slog"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
)

// Sessions holds a claim for each static session. Those that are micro-BFD are
// left to package lag.
type Sessions struct {
	manager *manager.Manager
	log     *slog.Logger
	held    map[string]held
}

type held struct {
	entry *config.Entry
	claim *manager.Claim
}

// New returns an empty set.
func New(m *manager.Manager, log *slog.Logger) *Sessions { return &Sessions{manager: m, log: log} }

// Configure touches only the sessions that changed. New claims are made before
// old ones end, so a session that is only renamed or narrowed does not flap.
func (s *Sessions) Configure(c *config.Config) {
	previous := s.held
	s.held = make(map[string]held, len(c.Sessions))
	var waiting []*config.Entry
	for _, e := range c.Sessions {
		switch old, ok := previous[e.Name]; {
		case c.Micro(e):
		case ok && old.entry.Path == e.Path:
			if old.entry != e {
				old.claim.Update(e)
			}
			s.held[e.Name] = held{e, old.claim}
			delete(previous, e.Name)
		case s.claim(e) != nil:
			waiting = append(waiting, e) // perhaps for a discriminator that is about to be freed
		}
	}
	for _, old := range previous {
		old.claim.Release(0)
	}
	for _, e := range waiting {
		if err := s.claim(e); err != nil {
			s.log.Error("a configured session is not running; reload to try again", "session", e.Name, "error", err)
		}
	}
}

func (s *Sessions) claim(e *config.Entry) error {
	claim, err := s.manager.Claim(manager.Request{Client: manager.Client{Name: "static"}, Origin: manager.Static, Entry: e})
	if err == nil {
		s.held[e.Name] = held{e, claim}
	}
	return err
}
