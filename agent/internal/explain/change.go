package explain

import (
	"fmt"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Event gives the reason for the change of state that an event of the HAL causes in s.
func Event(event hal.Event, s *status.Status) string {
	reason := cause(event, s)
	if event.Kind == hal.Received && event.Packet.State == wire.AdminDown {
		return reason
	}
	e := event.Evidence
	if e.Dropped != wire.Accepted {
		counters := hal.Counters{LastDiscard: e.Dropped, PeerKeyID: e.PeerKeyID, HasPeerKeyID: true}
		reason += ", while packets from the peer were dropped (" + subject{s}.explainDiscard(counters, nil) + ")"
	}
	if e.Lost > 0 {
		reason += ", with " + config.Count(int(e.Lost), "packet") + " lost shortly before"
	}
	if event.Paused > 0 && !s.IsShutDown() {
		reason += fmt.Sprintf(", after %s was paused for at least %v", host(s.Path),
			event.Paused.Truncate(time.Millisecond))
	}
	if event.Late > 0 && !s.IsShutDown() {
		reason += fmt.Sprintf(", after %s sent its packets %v late", host(s.Path),
			event.Late.Truncate(time.Millisecond))
	}
	return reason
}

// Cause returns the start of what Event gives, which is the same for failures of one kind.
func Cause(reason string) string {
	cause, _, _ := strings.Cut(reason, ", ")
	return cause
}

func cause(event hal.Event, s *status.Status) string {
	switch event.Kind {
	case hal.Received:
		return packet(event.Packet)
	case hal.Expired:
		if event.Evidence.Dropped != wire.Accepted {
			return fmt.Sprintf("nothing valid received for the detection time of %v", s.DetectionTime())
		}
		return fmt.Sprintf("nothing received for the detection time of %v", s.DetectionTime())
	case hal.Abandoned:
		return "no agent ran for the orphan-timeout, so the kernel said AdminDown"
	case hal.Reset:
		return "the HAL lost the session"
	case hal.Reported:
		return "reported by the ASIC"
	case hal.PathChanged:
		return location(s.Location, event.Location)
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

func location(old, next *hal.Location) string {
	switch next.Fault {
	case hal.NoInterface, hal.LinkDown, hal.Refused, hal.Stopped:
		return next.Detail
	default:
	}
	if old.Fault == hal.Stopped {
		return "its card is back"
	}
	return "the settings of its interface apply"
}

// Shutdown gives the reason for a shutdown that was made in a place.
func Shutdown(source config.Source) string {
	switch source {
	case config.FromRunTime:
		return "shut down by an operator, with bfdctl or gNMI"
	case config.FromFRR:
		return "shut down in FRR"
	default:
		return "shut down by the configuration"
	}
}

// host names what keeps the time of a path.
func host(path hal.Path) string {
	if card := config.CardOf(path.Link()); card != "" {
		return "card " + card
	}
	return "this host"
}
