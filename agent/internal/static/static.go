// Package static keeps the configuration's sessions claimed. Any goroutine may call it.
package static

import (
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

// The names under which static sessions and FRR's peers are clients.
const (
	Client        = "static"
	FRRPeerClient = "frr-peer"
)

// Sessions holds a claim for each static session, and for each of FRR's peers, by its name.
// Those that are micro-BFD are left to package lag.
type Sessions struct {
	claims, frrPeers *manager.Claims[string]
}

// New returns an empty set.
func New(m *manager.Manager) *Sessions {
	return &Sessions{claims: manager.NewClaims[string](m, nil), frrPeers: manager.NewClaims[string](m, nil)}
}

// Configure claims the sessions of a configuration, and no others.
func (s *Sessions) Configure(c *config.Config) {
	wanted := make(map[string]plan.Request, len(c.Sessions))
	for _, e := range c.Sessions {
		if c.Micro(e) {
			continue
		}
		request := plan.Request{Client: status.Client{Name: Client}, Origin: plan.Static, Entry: e}
		if c.GivesWay(e) {
			request.Origin = plan.Follower
		}
		wanted[e.Name] = request
	}
	s.claims.Replace(wanted)
	if c.FRR != nil {
		s.configureFRR(c)
	}
}

func (s *Sessions) configureFRR(c *config.Config) {
	if c.FRR.Stopped {
		s.frrPeers.Abandon(c.ClientGrace)
		return
	}
	wanted := make(map[string]plan.Request, len(c.FRR.Peers))
	for _, e := range c.FRR.Peers {
		wanted[e.Name] = plan.Request{Client: status.Client{Name: FRRPeerClient}, Origin: plan.FRRPeer, Entry: e}
	}
	s.frrPeers.Replace(wanted)
}
