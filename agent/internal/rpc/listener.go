package rpc

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// refusalLogPause is the least time between two lines of log about one limit.
const refusalLogPause = 10 * time.Second

// A Listener closes connections past a number at once, so that their clients do not
// hang in the backlog. Closing it closes its connections. One goroutine calls Accept.
type Listener struct {
	net.Listener
	Name  string // in the log and in metrics
	Limit int32

	log      *slog.Logger
	open     atomic.Int32
	refused  atomic.Uint64
	loggedAt time.Time
	// ended closes the connections. gRPC's Stop would wait for those that are
	// still in their handshake.
	ended context.Context
	end   context.CancelFunc
}

// Limit gives a listener a limit on its open connections.
func Limit(l net.Listener, name string, connections int32, log *slog.Logger) *Listener {
	ended, end := context.WithCancel(context.Background())
	return &Listener{Listener: l, Name: name, Limit: connections, log: log, ended: ended, end: end}
}

// Refused returns how many connections were past the limit.
func (l *Listener) Refused() uint64 { return l.refused.Load() }

// Close implements net.Listener.
func (l *Listener) Close() error {
	l.end()
	return l.Listener.Close()
}

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		release, err := Admit(&l.open, l.Limit, "connections")
		if err != nil {
			l.refuse(conn)
			continue
		}
		forget := context.AfterFunc(l.ended, func() { _ = conn.Close() })
		closed := sync.OnceFunc(func() {
			forget()
			release()
		})
		return &counted{Conn: conn, caller: callerOf(conn), release: closed}, nil
	}
}

func (l *Listener) refuse(conn net.Conn) {
	defer conn.Close()
	refused := l.refused.Add(1)
	if time.Since(l.loggedAt) < refusalLogPause {
		return
	}
	l.loggedAt = time.Now()
	l.log.Warn("a connection is refused, because the listener has its limit of open connections",
		"listener", l.Name, "limit", l.Limit, "from", conn.RemoteAddr(), "refused", refused)
}

type counted struct {
	net.Conn
	caller  net.Addr
	release func()
}

func (c *counted) RemoteAddr() net.Addr { return c.caller }

func (c *counted) Close() error {
	c.release()
	return c.Conn.Close()
}
