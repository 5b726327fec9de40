package explain

import (
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Event gives the reason for the change of state that an event of the HAL causes in s.
func Event(event hal.Event, s *status.Status) string {
	switch event.Kind {
	case hal.Received:
		return packet(event.Packet)
	case hal.Expired:
		return fmt.Sprintf("nothing received for the detection time of %v", s.DetectionTime())
	case hal.Abandoned:
		return "no agent ran for the orphan-timeout, so the kernel said AdminDown"
	case hal.Reset:
		return "the HAL lost the session"
	case hal.Reported:
		return "reported by the ASIC"
	case hal.PathChanged:
		return location(event.Location)
	default:
		return ""
	}
}

func packet(p wire.Packet) string {
	switch {
	case p.State == wire.AdminDown:
		return "the peer shut the session down"
	case p.State == wire.Down && p.Diagnostic != wire.NoDiagnostic:
		return "the peer says Down (" + p.Diagnostic.String() + ")"
	case p.State == wire.Down:
		return "the peer says Down"
	}
	return "the peer hears us"
}

func location(l *hal.Location) string {
	switch l.Fault {
	case hal.NoInterface, hal.LinkDown, hal.Refused:
		return l.Detail
	default:
		return "the settings of its interface apply"
	}
}

// Pause returns the end of the reason for a failure that a pause explains.
func Pause(length time.Duration, path hal.Path) string {
	host := "this host"
	if card := config.CardOf(path.Interface); card != "" {
		host = "card " + card
	}
	return fmt.Sprintf(", after %s was paused for at least %v", host, length.Truncate(time.Millisecond))
}
