package manager

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// logChange logs a change of state, or else of what keeps a session from running.
func (m *Manager) logChange(old, next *status.Status) {
	if old.State == next.State {
		if old.Location.Detail != next.Location.Detail || old.Location.Note != next.Location.Note {
			m.logLocation(next)
		}
		return
	}
	level := slog.LevelInfo
	if next.Failures > old.Failures {
		level = slog.LevelWarn
	}
	attrs := []slog.Attr{
		slog.String("from", old.State.String()),
		slog.String("to", next.State.String()),
		slog.String("reason", next.History[len(next.History)-1].Reason),
	}
	if time.Since(next.Since) > time.Second {
		attrs = append(attrs, slog.Time("at", next.Since))
	}
	m.logSession(level, "session "+next.State.String(), next, attrs...)
}

// logLocation logs what keeps a session from running, or from running where it ought
// to. A neighbour is briefly unresolved for every new session, so that is left to Explain.
func (m *Manager) logLocation(s *status.Status) {
	l := s.Location
	switch {
	case l.Fault != hal.NoFault && l.Fault != hal.NoNeighbor && l.Fault != hal.Stale && l.Fault != hal.Stopped:
		m.logSession(slog.LevelWarn, "session cannot run", s, slog.String("reason", l.Detail))
	case l.Fault == hal.NoFault && l.Note != "":
		m.logSession(slog.LevelInfo, "session runs in "+l.Backend, s, slog.String("reason", l.Note))
	}
}

func (m *Manager) logDeletion(s *status.Status, why string) {
	m.logSession(slog.LevelInfo, "session deleted", s, slog.String("reason", why))
}

// logSession logs a line that starts with what names the session.
func (m *Manager) logSession(level slog.Level, message string, s *status.Status, more ...slog.Attr) {
	attrs := make([]slog.Attr, 0, 10)
	attrs = append(attrs, slog.String("peer", s.Path.Peer.String()))
	names := [...][2]string{
		{"name", s.GivenName()}, {"interface", s.Path.Interface}, {"member", s.Path.Member}, {"vrf", s.Path.VRF},
	}
	for _, part := range names {
		if part[1] != "" {
			attrs = append(attrs, slog.String(part[0], part[1]))
		}
	}
	if s.Path.Multihop {
		attrs = append(attrs, slog.Bool("multihop", true))
	}
	attrs = append(attrs, slog.Uint64("discriminator", uint64(s.LocalDiscr)))
	attrs = append(attrs, more...)
	m.log.LogAttrs(context.Background(), level, message, attrs...)
}

// warn logs at most once a second, for what traffic or a broken HAL can repeat.
func (m *Manager) warn(message string, err error) {
	if time.Since(m.warnedAt) >= time.Second {
		m.warnedAt = time.Now()
		m.log.Warn(message, "error", err)
	}
}

// logUnknownProfiles logs each name that is unknown in a session's demand, and was not in its last.
func (m *Manager) logUnknownProfiles(last *status.Demand, s *status.Status) {
	for _, name := range s.UnknownProfiles {
		if !slices.Contains(last.UnknownProfiles, name) {
			m.logSession(slog.LevelWarn, "unknown profile: the session runs on the defaults until it is under profiles",
				s, slog.String("profile", name))
		}
	}
}
