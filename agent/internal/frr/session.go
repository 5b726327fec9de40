package frr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	// bfdd deletes its sessions as it stops, and its protocols delete and add
	// them as they restart. So a deleted session waits this long, and for the
	// whole client-grace if the connection ends meanwhile.
	deleteGrace = 2 * time.Second

	// States are repeated every minRepeatInterval, and less often where there are so many
	// that each would have less than repeatSpacing. bfdd passes every one to every protocol.
	minRepeatInterval = time.Second
	repeatSpacing     = 2 * time.Millisecond

	maxReports = 4 * config.MaxSessions
)

// A session is one that bfdd has added.
type session struct {
	on      *connection // nil while it moves
	refusal error
	// told is the last report that bfdd was told of. Its Status is nil if there is none.
	told status.Report
}

type report struct {
	id uint32
	status.Report
}

func (p *pool) handle(c *connection, m message) error {
	switch m.kind {
	case echoRequest:
		c.send(message{kind: echoReply, id: m.id, payload: m.payload})
	case echoReply:
		c.pinged = false
	case addSession, deleteSession:
		payload, err := parseSession(m.payload)
		if err != nil {
			return err
		}
		if m.kind == addSession {
			return p.add(c, payload)
		}
		p.delete(payload.ID)
	case countersRequest:
		if len(m.payload) < 4 {
			return errors.New("a counters request names no session")
		}
		// bfdd blocks until it has an answer, even for a session that we refused. Meanwhile it
		// makes room in its input buffer only after every third message, and closes the
		// connection once that is full. It ignores the two echo replies.
		id := binary.BigEndian.Uint32(m.payload)
		c.send(echoMessage(echoReply), echoMessage(echoReply), countersMessage(m.id, id, p.counters(id)))
	default:
	}
	return nil
}

// add makes or updates a session. Either way its state is sent, which bfdd may have reset.
func (p *pool) add(c *connection, payload sessionPayload) error {
	s := p.sessions[payload.ID]
	if s == nil {
		if len(p.sessions) == config.MaxSessions {
			return fmt.Errorf("bfdd has added more than the limit of %d sessions", config.MaxSessions)
		}
		s = &session{on: c}
		c.sessions++
		p.sessions[payload.ID] = s
	}
	p.place(s, c)
	entry, err := payload.entry()
	if err == nil {
		p.setRefusal(s, nil)
		p.claims.Put(payload.ID, plan.Request{Client: status.Client{Name: "frr"}, Entry: entry})
		return nil
	}
	err = fmt.Errorf("bfdd's session with %v does not run: %w", payload.address(payload.Destination), err)
	p.log.Warn("a session of FRR is refused", "id", payload.ID, "error", err)
	p.setRefusal(s, err)
	p.claims.Drop(payload.ID, 0)
	if s.told.Status != nil {
		// It has run until now. This is no failure of its path.
		s.told.Verdict = status.ShutDown
		s.sendState(payload.ID)
	}
	return nil
}

func (p *pool) delete(id uint32) {
	s := p.sessions[id]
	if s == nil {
		return
	}
	p.displace(s)
	delete(p.sessions, id)
	p.setRefusal(s, nil)
	p.claims.Drop(id, deleteGrace)
}

// setRefusal notes why a session does not run, and keeps one such reason as the problem.
func (p *pool) setRefusal(s *session, refusal error) {
	wasRefused := s.refusal != nil
	s.refusal = refusal
	if refusal != nil {
		p.problem.Store(&refusal)
		return
	}
	if !wasRefused {
		return
	}
	for _, other := range p.sessions {
		if other.refusal != nil {
			p.problem.Store(new(other.refusal))
			return
		}
	}
	p.problem.Store(nil)
}

func (p *pool) counters(id uint32) hal.Counters {
	s := p.claims.Latest(id).Status
	if s == nil {
		return hal.Counters{}
	}
	return p.manager.Counters(s)[s.ID]
}

// tell passes a report on. bfdd knows no "undecided", and would take Down for a failure.
func (p *pool) tell(r report) {
	s := p.sessions[r.id]
	if s == nil || s.on == nil || s.refusal != nil || r.Verdict == status.Undecided {
		return
	}
	if s.told.Verdict == status.Usable && r.Verdict == status.Failed {
		s.sendState(r.id) // so that the protocols see a change, whatever bfdd has told them since
	}
	s.told = r.Report
	s.sendState(r.id)
}

// repeatStates sends every state again, and returns when to do so next. bfdd sets its copy to
// Down whenever one of a session's users leaves, and does not tell its data plane.
func (p *pool) repeatStates() time.Duration {
	for id, s := range p.sessions {
		if s.on != nil && s.told.Status != nil {
			s.sendState(id)
		}
	}
	return max(minRepeatInterval, time.Duration(len(p.sessions))*repeatSpacing)
}

func (s *session) sendState(id uint32) {
	s.on.send(stateMessage(id, s.told.Status, s.told.Verdict))
}
