package simtest

import (
	"net/netip"
	"time"

	machine "github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A speaker is one BFD session of a gateway's, at 3 × 200 ms.
type speaker struct {
	machine.Machine
	local           netip.Addr // ours, which it speaks to
	sentAt, heardAt time.Time
	lastHeard       wire.State
}

func speakerConfig(shutDown bool) machine.Config {
	const interval = 200 * time.Millisecond
	return machine.Config{Timers: machine.Timers{TX: interval, RX: interval}, Multiplier: 3, Shutdown: shutDown}
}

func newSpeakers(n int) map[netip.Addr]*speaker {
	speakers := map[netip.Addr]*speaker{}
	for i, local := range []netip.Addr{Primary(n), Secondary(n)} {
		id := wire.Discriminator(100*(n+1) + i)
		speakers[local] = &speaker{Machine: machine.New(id, speakerConfig(false)), local: local}
	}
	return speakers
}

// stepLocked does something to a speaker, and sends what that calls for.
func (w *World) stepLocked(n int, s *speaker, step func() (final bool)) {
	before := s.State
	final := step()
	if before == wire.Up && s.State != wire.Up {
		w.links[n].flaps++
	}
	switch {
	case final:
		w.speakLocked(n, s, s.Final())
	case s.State != before:
		w.speakLocked(n, s, s.Packet())
	}
}

func (w *World) speakLocked(n int, s *speaker, p wire.Packet) {
	s.sentAt = time.Now()
	if w.links[n].Passes() {
		w.receiveLocked(n, s.local, p)
	}
}

func (w *World) configureSpeakersLocked(n int) {
	for _, s := range w.links[n].speakers {
		w.stepLocked(n, s, func() bool {
			s.Configure(speakerConfig(w.links[n].ShutDown))
			return false
		})
	}
}

// hearLocked gives the gateway on link n a packet that we sent from local.
func (w *World) hearLocked(n int, local netip.Addr, p wire.Packet) {
	s := w.links[n].speakers[local]
	if s == nil || !w.links[n].Passes() || p.YourDiscriminator != 0 && p.YourDiscriminator != s.LocalDiscr {
		return
	}
	s.heardAt = time.Now()
	s.lastHeard = p.State
	w.stepLocked(n, s, func() bool { return s.Receive(p) })
}

func (w *World) tickSpeakerLocked(n int, s *speaker) {
	if s.Heard && time.Since(s.heardAt) >= s.DetectionTime() {
		w.stepLocked(n, s, func() bool {
			s.Expire()
			return false
		})
	}
	silent := w.links[n].ShutDown && w.links[n].Silent
	if !silent && s.TxInterval() != 0 && time.Since(s.sentAt) >= s.TxInterval() {
		w.speakLocked(n, s, s.Packet())
	}
}

func (w *World) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for n, l := range w.links {
		w.tickSpeakerLocked(n, l.speakers[Primary(n)])
		w.tickSpeakerLocked(n, l.speakers[Secondary(n)])
	}
	for _, s := range w.sortedLocked(netip.Addr{}) {
		w.tickSessionLocked(s)
	}
}
