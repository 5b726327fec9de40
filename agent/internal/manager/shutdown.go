package manager

import (
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// obeyOperator applies what the operator has said about the path that a session was found on.
// A shutdown overrides every client. To enable undoes only what the session inherits.
func (s *mergedSettings) obeyOperator(claims []*claim, found *hal.Location, c *config.Config) {
	path := fillIn(*s.path, hal.Path{Interface: found.Interface, VRF: found.VRF, Local: found.Local})
	switch position := c.ShutdownOf(path); {
	case position == config.On:
		s.Shutdown = config.On
	case position == config.Off && staticName(claims) == "" && !s.allShutDown:
		s.Shutdown = config.Off
	}
}
