package paths

import "github.com/bfd-agent/bfd-agent/hal"

// Addressing is the part of a session that its route and its headers depend on.
type Addressing struct {
	Path       hal.Path
	NextHop    hal.NextHop
	SourcePort uint16
	PayloadLen uint16 // with authentication and padding
	DSCP       hal.DSCP
	HostStack  bool
}

// AddressingOf returns a session's.
func AddressingOf(s hal.Session) Addressing {
	return Addressing{
		Path: s.Path, NextHop: s.NextHop, SourcePort: s.SourcePort,
		PayloadLen: max(s.PadTo, uint16(s.Auth.PacketLen())), DSCP: s.DSCP, HostStack: s.HostStack,
	}
}
