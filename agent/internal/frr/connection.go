package frr

import (
	"context"
	"encoding/binary"
	"errors"
	"net"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// A connection holds a claim for each session that bfdd has added on it, by bfdd's ID.
type connection struct {
	*dataPlane
	cancel   context.CancelFunc
	claims   *manager.Claims[uint32]
	sessions map[uint32]bool
	backlog  *queue.Queue[byte]
}

func (d *dataPlane) newConnection(cancel context.CancelFunc) *connection {
	c := &connection{dataPlane: d, cancel: cancel, sessions: map[uint32]bool{}, backlog: queue.New[byte](maxBacklog)}
	c.claims = manager.NewClaims(d.manager, c.report)
	return c
}

func (c *connection) handle(m message) error {
	switch m.kind {
	case echoRequest:
		c.send(message{kind: echoReply, id: m.id, payload: m.payload})
	case addSession, deleteSession:
		p, err := parseSession(m.payload)
		if err != nil {
			return err
		}
		if m.kind == addSession {
			c.add(p)
		} else {
			c.delete(p.ID)
		}
	case countersRequest:
		if len(m.payload) < 4 {
			return errors.New("a counters request names no session")
		}
		// bfdd blocks until it has an answer, even for a session that we refused.
		id := binary.BigEndian.Uint32(m.payload)
		c.send(countersMessage(m.id, id, c.counters(id)))
	default:
	}
	return nil
}

// add makes or updates a session. Either way its state is sent, which bfdd may have reset.
func (c *connection) add(p sessionPayload) {
	entry, err := p.entry()
	if err != nil {
		c.log.Warn("a session of FRR is refused", "id", p.ID, "error", err)
		c.delete(p.ID)
		return
	}
	c.sessions[p.ID] = true
	c.claims.Put(p.ID, manager.Request{Client: manager.Client{Name: "frr"}, Entry: entry})
}

func (c *connection) delete(id uint32) {
	delete(c.sessions, id)
	c.claims.Drop(id, deleteGrace)
}

func (c *connection) counters(id uint32) hal.Counters {
	s := c.claims.Latest(id).Status
	if s == nil {
		return hal.Counters{}
	}
	return c.manager.Counters(s)[s.ID]
}

func (c *connection) report(id uint32, r manager.Report) {
	// bfdd knows no "undecided", and would take Down for a failure.
	if r.Verdict != manager.Undecided {
		c.send(stateMessage(id, r.Status, r.Verdict))
	}
}

// send queues a message. It never blocks.
func (c *connection) send(m message) {
	if !c.backlog.Put(m.bytes()...) {
		c.cancel()
	}
}

func (c *connection) write(ctx context.Context, conn net.Conn) {
	defer c.cancel()
	for {
		out, err := c.backlog.Next(ctx)
		if err != nil {
			return
		}
		if _, err := conn.Write(out); err != nil {
			return
		}
	}
}
