// Package static keeps the configuration's sessions claimed. Any goroutine may call it.
package static

import (
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

// Sessions holds a claim for each static session, by its name. Those that are micro-BFD
// are left to package lag.
type Sessions struct {
	claims *manager.Claims[string]
}

// New returns an empty set.
func New(m *manager.Manager) *Sessions {
	return &Sessions{claims: manager.NewClaims[string](m, nil)}
}

// Configure claims the sessions of a configuration, and no others.
func (s *Sessions) Configure(c *config.Config) {
	wanted := make(map[string]plan.Request, len(c.Sessions))
	for _, e := range c.Sessions {
		if c.Micro(e) {
			continue
		}
		wanted[e.Name] = plan.Request{
			Client: status.Client{Name: "static"},
			Origin: plan.Static,
			Entry:  e,
		}
	}
	s.claims.Replace(wanted)
}
