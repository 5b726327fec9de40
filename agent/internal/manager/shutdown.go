package manager

import (
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// obeyOperator applies what the operator has said about the path that a session was found on.
// A shutdown overrides every client. To enable undoes only what the session inherits.
func (s *mergedSettings) obeyOperator(claims []*claim, found *hal.Location, c *config.Config) {
	path := fillIn(*s.path, hal.Path{Interface: found.Interface, VRF: found.VRF, Local: found.Local})
	wantsItRunning := func(claim *claim) bool {
		return claim.Entry.Or(c.Profile(claim.Entry.Profile)).Shutdown != config.On
	}
	switch position := c.ShutdownOf(path); {
	case position == config.On:
		s.Shutdown = config.On
	case position == config.Off && staticName(claims) == "" && slices.ContainsFunc(claims, wantsItRunning):
		s.Shutdown = config.Off
	}
}
