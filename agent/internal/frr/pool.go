package frr

// bfdd has a buffer of 8,192 bytes for each connection, which it empties only between
// its tasks. An update or a delete that does not fit is lost. An add that does not fit is
// offered to the next connection, and kept for a later one if there is none.
//
// When a connection closes while others are open, bfdd adds its sessions to those, as they
// are now, and tells no protocol. So a connection whose buffer may have been full is
// closed, once enough others are ready to take its sessions.

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	// sessionsPerBurst is how many messages about sessions fit bfdd's buffer.
	sessionsPerBurst = 58
	maxConnections   = 256
	// moveTime is how long bfdd has to add again the sessions of a connection that was closed.
	moveTime = 2 * time.Second
)

// A pool is the connections to one run of bfdd, and the sessions on them.
type pool struct {
	*DataPlane
	ended   context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup
	bursts  chan burst

	connections []*connection // oldest first
	// closing is the connection that is closed once all others have answered a ping.
	closing *connection
	// moving counts the sessions that are on no connection, until moveEnds.
	moving   int
	moveEnds <-chan time.Time

	claims   *manager.Claims[uint32]
	reports  *queue.Queue[report]
	sessions map[uint32]*session // by bfdd's ID
}

func newPool(ctx context.Context, d *DataPlane) *pool {
	p := &pool{
		DataPlane: d,
		bursts:    make(chan burst),
		reports:   queue.New[report](maxReports),
		sessions:  map[uint32]*session{},
	}
	p.ended, p.end = context.WithCancelCause(ctx)
	p.claims = manager.NewClaims(d.manager, func(id uint32, r status.Report) {
		queued := p.reports.Put(report{id, r})
		if !queued {
			p.end(errBehind)
		}
	})
	return p
}

func (p *pool) close() {
	p.end(nil)
	p.claims.Close(p.grace())
	p.problem.Store(nil)
	p.running.Wait()
}

func (p *pool) open() error {
	conn, err := p.dial(p.ended)
	if err != nil {
		return err
	}
	c := newConnection(p.ended, conn)
	p.connections = append(p.connections, c)
	p.running.Go(c.write)
	p.running.Go(func() { c.read(p.ended, p.bursts) })
	return nil
}

// serve returns why the connections have ended. They end together.
func (p *pool) serve() error {
	repeat := time.After(minRepeatInterval)
	for {
		select {
		case <-p.ended.Done():
			return context.Cause(p.ended)
		case b := <-p.bursts:
			if err := p.receive(b); err != nil {
				return err
			}
		case <-p.reports.Ready():
			for _, r := range p.reports.Take() {
				p.tell(r)
			}
		case <-repeat:
			repeat = time.After(p.repeatStates())
		case <-p.moveEnds:
			p.deleteUnmoved()
		}
		if err := p.mendLosses(); err != nil {
			return err
		}
	}
}

func (p *pool) receive(b burst) error {
	c := b.from
	if !slices.Contains(p.connections, c) {
		return nil // it was closed on purpose
	}
	before := c.sessions
	aboutSessions := 0
	for _, m := range b.messages {
		if m.kind == addSession || m.kind == deleteSession {
			aboutSessions++
		}
		if err := p.handle(c, m); err != nil {
			return err
		}
	}
	if b.err != nil || aboutSessions < sessionsPerBurst {
		return b.err
	}
	// The buffer was full. A burst of nothing but new sessions has lost nothing.
	if c.sessions-before < aboutSessions {
		c.lossy = true
	}
	if c == p.connections[len(p.connections)-1] && len(p.connections) < maxConnections {
		return p.open() // for the sessions that did not fit
	}
	return nil
}

// mendLosses takes the next step, if any is due, toward closing the lossy connections one by one.
func (p *pool) mendLosses() error {
	if p.moving > 0 || slices.ContainsFunc(p.connections, func(c *connection) bool { return c.pinged }) {
		return nil
	}
	if p.closing != nil {
		p.moveSessionsOff(p.closing)
		p.closing = nil
		return p.mendLosses()
	}
	i := slices.IndexFunc(p.connections, func(c *connection) bool { return c.lossy })
	if i < 0 {
		return nil
	}
	p.closing = p.connections[i]
	others := min(p.closing.sessions/sessionsPerBurst+1, maxConnections)
	for len(p.connections) <= others {
		if err := p.open(); err != nil {
			return err
		}
	}
	for _, c := range p.connections {
		c.ping()
	}
	return nil
}

func (p *pool) moveSessionsOff(c *connection) {
	p.connections = slices.DeleteFunc(p.connections, func(other *connection) bool { return other == c })
	c.end(nil)
	for _, s := range p.sessions {
		if s.on == c {
			s.on = nil
			p.moving++
		}
	}
	p.moveEnds = time.After(moveTime)
}

// deleteUnmoved deletes the sessions that bfdd has not added again, whose deletes were lost.
func (p *pool) deleteUnmoved() {
	for id, s := range p.sessions {
		if s.on == nil {
			p.delete(id)
		}
	}
}

// place notes which connection a session is on.
func (p *pool) place(s *session, c *connection) {
	p.displace(s)
	s.on = c
	c.sessions++
}

func (p *pool) displace(s *session) {
	if s.on == nil {
		p.moving--
	} else {
		s.on.sessions--
	}
}
