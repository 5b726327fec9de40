// Package frr is the BFD data plane of FRR's bfdd: the sessions that BGP, OSPF
// and IS-IS ask bfdd for become claims on the manager.
//
// Each connection has a goroutine that reads and owns its claims, and one that
// writes.
package frr

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/hal"
)

const (
	// redialPause is short because a bfdd without a data plane soon starts
	// sending packets of its own.
	redialPause = 50 * time.Millisecond

	// bfdd deletes its sessions as it stops, and its protocols delete and add
	// them as they restart. So a deleted session waits this long, and for the
	// whole client-grace if the connection ends meanwhile.
	deleteGrace = 2 * time.Second

	// bfdd 8.4 hands a new connection only as many sessions as fit its buffer,
	// and keeps the rest for the next connection. So one that has been given
	// that many is followed by another.
	sessionsPerBurst = 58
	maxConnections   = 256

	// maxBacklog is how many bytes may wait for bfdd. Past it the connection is
	// made anew, and every state repeated.
	maxBacklog = 16 << 20
)

type dataPlane struct {
	socket  string
	manager *manager.Manager
	grace   func() time.Duration
	log     *slog.Logger
}

// Run serves the bfdd that listens on a Unix socket, whenever there is one,
// until ctx ends. Grace returns how long sessions wait for it to come back.
func Run(ctx context.Context, socket string, m *manager.Manager, grace func() time.Duration, log *slog.Logger) {
	d := &dataPlane{socket: socket, manager: m, grace: grace, log: log}
	for waiting := false; ctx.Err() == nil; {
		switch connected, err := d.connect(ctx, 1); {
		case ctx.Err() != nil:
		case connected:
			log.Warn("lost bfdd; its sessions wait for it", "grace", grace(), "error", err)
			waiting = true
		case !waiting:
			log.Info("waiting for bfdd", "error", err)
			waiting = true
		}
		select {
		case <-ctx.Done():
		case <-time.After(redialPause):
		}
	}
}

// connect serves the nth connection and those that follow it. They end together.
func (d *dataPlane) connect(ctx context.Context, n int) (connected bool, err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", d.socket)
	if err != nil {
		return false, err
	}
	if n == 1 {
		d.log.Info("connected to bfdd", "socket", d.socket)
	}
	ctx, cancel := context.WithCancel(ctx)
	c := &connection{dataPlane: d, cancel: cancel, ready: make(chan struct{}, 1), sessions: map[uint32]held{}}
	var running sync.WaitGroup
	running.Go(func() { c.write(ctx, conn) })
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	followed := n == maxConnections
	for r := bufio.NewReaderSize(conn, 64<<10); err == nil; {
		var m message
		if m, err = readMessage(r); err == nil {
			err = c.handle(m)
		}
		if len(c.sessions) >= sessionsPerBurst && !followed {
			followed = true
			running.Go(func() {
				_, _ = d.connect(ctx, n+1) // whatever ended it ends this one too
				cancel()
			})
		}
	}
	cancel()
	c.leave()
	running.Wait()
	return true, err
}

type held struct {
	claim *manager.Claim
	since time.Time // of its deletion
}

type connection struct {
	*dataPlane
	cancel   context.CancelFunc
	sessions map[uint32]held
	deleted  []held // oldest first

	ready   chan struct{}
	mu      sync.Mutex
	backlog []byte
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
		id, counters := binary.BigEndian.Uint32(m.payload), hal.Counters{}
		if h, ok := c.sessions[id]; ok {
			if s := h.claim.Status(); s != nil {
				counters = c.manager.Counters(s)[s.ID]
			}
		}
		c.send(countersMessage(m.id, id, counters))
	default:
	}
	return nil
}

func (c *connection) add(p sessionPayload) {
	entry, err := p.entry()
	// An update is a new claim in the old one's place. That also repeats the
	// state, which bfdd may have reset.
	c.delete(p.ID)
	if err == nil {
		err = c.claim(p.ID, entry)
	}
	if err != nil && !errors.Is(err, manager.ErrClosed) {
		c.log.Warn("a session of FRR is refused", "id", p.ID, "error", err)
	}
}

func (c *connection) claim(id uint32, entry *config.Entry) error {
	claim, err := c.manager.Claim(manager.Request{
		Client: manager.Client{Name: "frr"}, Entry: entry,
		Notify: func(s *manager.Status, verdict manager.Verdict) {
			// bfdd knows no "undecided", and would take Down for a failure.
			if verdict != manager.Undecided {
				c.send(stateMessage(id, s, verdict))
			}
		},
	})
	if err == nil {
		c.sessions[id] = held{claim: claim}
	}
	return err
}

func (c *connection) delete(id uint32) {
	h, ok := c.sessions[id]
	if !ok {
		return
	}
	delete(c.sessions, id)
	h.claim.Release(deleteGrace)
	for len(c.deleted) > 0 && time.Since(c.deleted[0].since) > deleteGrace {
		c.deleted = c.deleted[1:]
	}
	h.since = time.Now()
	c.deleted = append(c.deleted, h)
}

func (c *connection) leave() {
	for _, h := range c.sessions {
		h.claim.Release(c.grace())
	}
	for _, h := range c.deleted {
		h.claim.Release(c.grace())
	}
}

// send queues a message. It never blocks.
func (c *connection) send(m message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.backlog) > maxBacklog {
		c.cancel()
		return
	}
	c.backlog = append(c.backlog, m.bytes()...)
	select {
	case c.ready <- struct{}{}:
	default:
	}
}

func (c *connection) write(ctx context.Context, conn net.Conn) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.ready:
		}
		c.mu.Lock()
		out := c.backlog
		c.backlog = nil
		c.mu.Unlock()
		if _, err := conn.Write(out); err != nil {
			c.cancel()
		}
	}
}
