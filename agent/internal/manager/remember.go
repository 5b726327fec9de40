package manager

import (
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// ToRemember returns what the next agent has to be given, in order of the paths.
func (m *Manager) ToRemember() (all []status.Remembered) {
	for _, s := range m.View().Sessions {
		if r := s.ForNextAgent(); r.Path.Peer.IsValid() {
			all = append(all, r)
		}
	}
	slices.SortFunc(all, func(a, b status.Remembered) int { return status.ComparePaths(a.Path, b.Path) })
	return all
}

// ToRememberChanged receives when ToRemember may have a new answer.
func (m *Manager) ToRememberChanged() <-chan struct{} { return m.board.rememberedChanged }

// Remember takes what ToRemember gave the last agent. Call it before Start.
func (m *Manager) Remember(all []status.Remembered) {
	m.post(func() {
		for _, r := range all {
			m.remember(r)
		}
	})
}

// remember keeps r for as long as a client may take to return.
func (m *Manager) remember(r status.Remembered) {
	m.remembered[r.Path.Peer] = append(m.remembered[r.Path.Peer], r)
	m.forget.set(m, max(m.config.ClientGrace, time.Minute), func() { clear(m.remembered) })
}

// recall gives a new session what is remembered of its path.
func (m *Manager) recall(s *status.Status) {
	all := m.remembered[s.Path.Peer]
	i := slices.IndexFunc(all, func(r status.Remembered) bool { return plan.SamePath(r.Path, s.Path, m.host) })
	if i < 0 {
		return
	}
	s.Recall(all[i])
	m.remembered[s.Path.Peer] = slices.Delete(all, i, i+1)
}

// forgetPath drops what is remembered of a path whose session was adopted, and so knows better.
func (m *Manager) forgetPath(path hal.Path) {
	isOfPath := func(r status.Remembered) bool { return plan.SamePath(r.Path, path, m.host) }
	if all, ok := m.remembered[path.Peer]; ok {
		m.remembered[path.Peer] = slices.DeleteFunc(all, isOfPath)
	}
}
