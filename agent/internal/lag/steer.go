package lag

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A session is one member's. A member has one for each address family in use.
type session struct {
	entry             *config.Entry // the configured one that it was made from
	lag, member       platform.Link
	verdict, standing status.Verdict

	// wasAvoided is set if traffic kept off the member when the session began.
	wasAvoided bool
	// joined is set for a member that came after micro-BFD was on. It has to prove itself
	// first. The others are trusted until they fail.
	joined bool
}

// fitness is what one session says of its member.
type fitness uint8

const (
	untested fitness = iota
	working
	failed
)

// fitness goes by the last verdict that said anything about the path. So AdminDown neither
// takes a member out (RFC 7130, Appendix A) nor puts a failed one back.
func (s *session) fitness() fitness {
	switch {
	case s.verdict == status.Usable:
		return working
	case s.standing == status.Failed:
		return failed
	case s.standing == status.Usable:
		return untested
	case s.wasAvoided, s.joined && s.verdict == status.Undecided:
		return failed
	}
	return untested
}

// choose returns the members to avoid (RFC 7130 §3), and those to use in their place, given
// the fitness of each one's sessions. If every member has a failed session, those that also
// have a working one are used. If that leaves none it avoids none, so that turning micro-BFD
// on at one end first stops nothing (Appendix A).
func choose(members map[platform.Link][]fitness) (avoid, use []platform.Link) {
	var sound, spare, impaired, dead []platform.Link
	for member, sessions := range members {
		works := slices.Contains(sessions, working)
		fails := slices.Contains(sessions, failed)
		switch {
		case works && fails:
			impaired = append(impaired, member)
		case works:
			sound = append(sound, member)
		case fails:
			dead = append(dead, member)
		case member.Carrier:
			spare = append(spare, member)
		}
	}
	avoid = slices.Concat(impaired, dead)
	switch {
	case len(sound) > 0:
		use = sound
	case len(spare) > 0 && len(avoid) > 0:
		use = spare
	case len(impaired) > 0:
		use = impaired
		avoid = dead
	default:
		return nil, nil
	}
	slices.SortFunc(use, func(a, b platform.Link) int { return cmp.Compare(a.Index, b.Index) })
	return avoid, use
}

// steerLocked keeps traffic off the members that have failed, and only those.
func (l *LAGs) steerLocked(links []platform.Link) error {
	lags := map[platform.Link]map[platform.Link][]fitness{}
	for _, s := range l.sessions {
		if lags[s.lag] == nil {
			lags[s.lag] = map[platform.Link][]fitness{}
		}
		lags[s.lag][s.member] = append(lags[s.lag][s.member], s.fitness())
	}

	var errs []error
	avoided := map[int]bool{}
	for lag, members := range lags {
		avoid, use := choose(members)
		if len(use) == 0 {
			continue
		}
		errs = append(errs, l.kernel.Steer(lag, avoid, use))
		for _, member := range avoid {
			avoided[member.Index] = true
			if !l.avoided[member.Index] {
				l.log.Info("traffic avoids a LAG member", "interface", lag.Name, "member", member.Name)
				l.recordMove(member, "avoided", "it has a micro-BFD session that is not Up")
			}
		}
	}
	errs = append(errs, l.readmitLocked(links, avoided), l.releaseLocked(links))
	return errors.Join(errs...)
}

// readmitLocked gives their traffic back to the members that are not among those to avoid now.
func (l *LAGs) readmitLocked(links []platform.Link, avoided map[int]bool) (err error) {
	for _, link := range links {
		if !l.avoided[link.Index] || avoided[link.Index] {
			continue
		}
		l.steered[link.Index] = true
		if refusal := l.kernel.Readmit(link.Index); refusal != nil {
			err = errors.Join(err, refusal)
			avoided[link.Index] = true // so that it is tried again
			continue
		}
		l.log.Info("a LAG member is no longer avoided", "member", link.Name)
		l.recordMove(link, "readmitted", "its sessions are Up or gone, or no other member is better")
	}
	l.avoided = avoided
	return err
}

// releaseLocked removes the last trace of steering from the links that have no session any more.
// That costs a link some frames, so a member in use keeps it.
func (l *LAGs) releaseLocked(links []platform.Link) (err error) {
	steered := map[int]bool{}
	for _, s := range l.sessions {
		steered[s.member.Index] = true
	}
	for _, link := range links {
		if l.steered[link.Index] && !steered[link.Index] {
			err = errors.Join(err, l.kernel.Undivert(link.Index))
		}
	}
	l.steered = steered
	return err
}

func (l *LAGs) recordMove(member platform.Link, event, reason string) {
	about := hal.Path{Member: member.Name}
	name := ""
	for path, s := range l.sessions {
		if s.member.Index == member.Index && (!about.Peer.IsValid() || path.Peer.Less(about.Peer)) {
			about = path
			name = config.GivenName(s.entry.Name, path.Peer.String())
		}
	}
	r := journal.NewRecord(time.Now(), journal.KindMember, reason).About(about, name)
	r.Event = event
	r.Items = []string{member.Name}
	l.record(r)
}
