package hal

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A goodbye is repeated, or one lost packet would turn it into a failure at the peer.
const (
	goodbyeRepeats    = 2
	longestGoodbyeGap = 20 * time.Millisecond
	// repeatBudget is how long after its start DismissAll goes on repeating.
	repeatBudget = 700 * time.Millisecond
)

// Dismiss has a session tell its peer AdminDown, and removes it. It is for sessions
// whose state machine is not at hand. It never sleeps, so its repeats follow at once.
func Dismiss(h HAL, s Session) {
	if goodbye, repeat := sayGoodbye(h, s); repeat {
		for range goodbyeRepeats {
			_ = h.Send(goodbye)
		}
	}
	_ = h.Remove(s.ID())
}

// DismissAll is Dismiss with a short pause before each repeat, which a burst of loss
// does not span so easily. The sessions share those pauses.
func DismissAll(h HAL, sessions []Session) {
	deadline := time.Now().Add(repeatBudget)
	gap := longestGoodbyeGap
	var goodbyes []wire.Packet
	for _, s := range sessions {
		goodbye, repeat := sayGoodbye(h, s)
		if !repeat {
			continue
		}
		goodbyes = append(goodbyes, goodbye)
		// The last periodic packet is at most one interval old, so both repeats are in
		// time with any multiplier above 1.
		if s.Interval > 0 {
			gap = min(gap, s.Interval/4)
		}
	}
	for n := 0; n < goodbyeRepeats && len(goodbyes) > 0 && time.Now().Before(deadline); n++ {
		time.Sleep(gap)
		for i := 0; i < len(goodbyes) && time.Now().Before(deadline); i++ {
			_ = h.Send(goodbyes[i])
		}
	}
	for _, s := range sessions {
		_ = h.Remove(s.ID())
	}
}

// sayGoodbye stops a session's packets and sends one AdminDown. That is worth a repeat if
// the peer may be running its detection timer. Whatever fails leaves the peer to that timer.
func sayGoodbye(h HAL, s Session) (goodbye wire.Packet, repeat bool) {
	running := s.Packet.State == wire.Up || s.Packet.State == wire.Init
	s.Packet.State = wire.AdminDown
	s.Packet.Diagnostic = wire.AdministrativelyDown
	s.Packet.Flags = 0
	s.Packet.DesiredMinTx = time.Second
	s.Interval = 0
	s.FallbackInterval = 0
	if err := h.Program(s); err != nil || s.Packet.YourDiscriminator == 0 {
		return s.Packet, false
	}
	_ = h.Send(s.Packet)
	return s.Packet, running
}
