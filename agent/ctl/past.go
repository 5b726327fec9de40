package ctl

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
)

// pastWait is how long a view of the present waits for the journal.
const pastWait = 1500 * time.Millisecond

// A pathKey tells the paths of sessions apart, as journal.Record.Subject does.
type pathKey struct{ peer, local, iface, member, vrf string }

func keyOf(s *api.Session) pathKey {
	key := pathKey{peer: s.GetPeer(), iface: s.GetInterface(), member: s.GetMember(), vrf: s.GetVrf()}
	if s.GetMultihop() {
		key.local = s.GetLocal()
	}
	return key
}

// sessionOf returns what a record tells of its session.
func sessionOf(r *journal.Record) *api.Session {
	return &api.Session{
		Name: r.GetName(), Peer: r.GetPeer(), Local: r.GetLocal(), Interface: r.GetInterface(), Member: r.GetMember(),
		Vrf: r.GetVrf(), Multihop: r.GetMultihop(),
	}
}

func stateOf(keyword string) api.State {
	for state, word := range stateKeywords {
		if word == keyword {
			return state
		}
	}
	return api.State_STATE_UNSPECIFIED
}

func transitionOf(r *journal.Record) *api.Transition {
	return &api.Transition{
		Time: timestamppb.New(r.At()), From: stateOf(r.GetFrom()), To: stateOf(r.GetTo()), Reason: r.GetReason(),
	}
}

// A past has the transitions on paths, from before the few that their sessions remember.
type past struct {
	transitions map[pathKey][]*api.Transition
	ends        []time.Time // of agents
}

// readPast returns what the agent's journal has of some sessions. If it cannot be had, that is nothing.
func (p *program) readPast(ctx context.Context, sessions []*api.Session, since time.Time) *past {
	peers := map[string]bool{}
	for _, s := range sessions {
		peers[s.GetPeer()] = true
	}
	selection := &journal.Selection{Wants: func(r *journal.Record) bool {
		isEnd := r.GetKind() == journal.KindStop || r.GetKind() == journal.KindCrash
		return !r.At().Before(since) && (isEnd || r.GetKind() == journal.KindState && peers[r.GetPeer()])
	}}
	found := &past{transitions: map[pathKey][]*api.Transition{}}
	ctx, cancel := context.WithTimeout(ctx, pastWait)
	defer cancel()
	if err := p.askForJournal(ctx, since, selection); err != nil {
		return found // the sessions' own memory has to do
	}
	for _, r := range selection.Records() {
		if r.GetKind() != journal.KindState {
			found.ends = append(found.ends, r.At())
			continue
		}
		key := keyOf(sessionOf(r))
		found.transitions[key] = append(found.transitions[key], transitionOf(r))
	}
	return found
}

// extend makes a session's history start with what is known from before it, and remembers the whole since a time.
func (p *past) extend(s *api.Session, since time.Time) {
	own := s.GetHistory()
	earlier := slices.DeleteFunc(p.transitions[keyOf(s)], func(t *api.Transition) bool {
		at := t.GetTime().AsTime()
		return at.Before(since) || len(own) > 0 && !at.Before(own[0].GetTime().AsTime())
	})
	s.History = slices.Concat(earlier, own)
	p.transitions[keyOf(s)] = slices.Clone(s.GetHistory())
}

// withLastTransitions fills up the histories of sessions, which start afresh with each agent.
func (p *program) withLastTransitions(ctx context.Context, sessions []*api.Session) []*api.Session {
	if !slices.ContainsFunc(sessions, func(s *api.Session) bool { return len(s.GetHistory()) < lastTransitions }) {
		return sessions
	}
	before := p.readPast(ctx, sessions, always)
	for _, s := range sessions {
		before.extend(s, always)
	}
	return sessions
}
