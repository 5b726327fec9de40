package manager

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Remembered is what a new session has to know of the last one on its path, where it
// cannot adopt that one and read its memo.
//
// A peer that has stopped its BFD says so once. Without this, the next session would
// take its silence for a failure.
type Remembered struct {
	Path hal.Path
	Lasting
	// PeerShutDown is the peer's discriminator if AdminDown is the last that it said.
	PeerShutDown wire.Discriminator
}

func rememberedOf(s *Status) Remembered {
	r := Remembered{Path: s.Path, Lasting: s.Record.Lasting}
	if s.Remote.State == wire.AdminDown {
		r.PeerShutDown = s.Remote.MyDiscriminator
	}
	return r
}

// toRemember returns what the next agent has to know of a session, or zero if it would
// come to the same verdict by itself. The status may be nil.
func toRemember(s *Status) Remembered {
	if s == nil || s.Verdict != ShutDown && !s.HeldDown {
		return Remembered{}
	}
	r := rememberedOf(s)
	if s.State == wire.Up {
		r.ProvenFor = 0 // which grows with every event, and would start again anyway
	}
	return r
}

// ToRemember returns what the next agent has to be given, in order of the paths.
func (m *Manager) ToRemember() (all []Remembered) {
	for _, s := range m.View().Sessions {
		if r := toRemember(s); r.Path.Peer.IsValid() {
			all = append(all, r)
		}
	}
	slices.SortFunc(all, func(a, b Remembered) int { return comparePaths(a.Path, b.Path) })
	return all
}

// ToRememberChanged receives when ToRemember may have a new answer.
func (m *Manager) ToRememberChanged() <-chan struct{} { return m.board.rememberedChanged }

// Remember takes what ToRemember gave the last agent. Call it before Start.
func (m *Manager) Remember(all []Remembered) {
	m.post(func() {
		for _, r := range all {
			m.remember(r)
		}
	})
}

// remember keeps r for as long as a client may take to return.
func (m *Manager) remember(r Remembered) {
	m.remembered[r.Path.Peer] = append(m.remembered[r.Path.Peer], r)
	m.forget.set(m, max(m.config.ClientGrace, time.Minute), func() { clear(m.remembered) })
}

// recall gives a new session what is remembered of its path.
func (m *Manager) recall(s *Status) {
	all := m.remembered[s.Path.Peer]
	i := slices.IndexFunc(all, func(r Remembered) bool { return samePath(r.Path, s.Path, m.host) })
	if i < 0 {
		return
	}
	s.Record.Lasting = all[i].Lasting
	if all[i].PeerShutDown != 0 && !s.Opaque {
		s.Remote = wire.Packet{
			State:           wire.AdminDown,
			Diagnostic:      wire.AdministrativelyDown,
			MyDiscriminator: all[i].PeerShutDown,
		}
	}
	m.remembered[s.Path.Peer] = slices.Delete(all, i, i+1)
}

// forgetPath drops what is remembered of a path whose session was adopted, and so knows better.
func (m *Manager) forgetPath(path hal.Path) {
	isOfPath := func(r Remembered) bool { return samePath(r.Path, path, m.host) }
	if all, ok := m.remembered[path.Peer]; ok {
		m.remembered[path.Peer] = slices.DeleteFunc(all, isOfPath)
	}
}
