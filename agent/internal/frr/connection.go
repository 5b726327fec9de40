package frr

import (
	"bufio"
	"context"
	"errors"
	"net"

	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// maxBacklog is how many bytes may wait for bfdd. Past it all connections are
// made anew, and every state repeated.
const maxBacklog = 16 << 20

var errBehind = errors.New("bfdd does not read what it is sent")

// A connection is one to bfdd.
type connection struct {
	conn    net.Conn
	backlog *queue.Queue[byte]
	// ended ends with the connection, and tells why.
	ended context.Context
	end   context.CancelCauseFunc

	sessions int  // how many bfdd has put on it
	pinged   bool // an echo request has yet to be answered
	// lossy is set once bfdd may have dropped a message for it.
	lossy bool
}

// A burst is the messages that arrived together, or else why the connection has ended.
type burst struct {
	from     *connection
	messages []message
	err      error
}

func newConnection(ctx context.Context, conn net.Conn) *connection {
	c := &connection{conn: conn, backlog: queue.New[byte](maxBacklog)}
	c.ended, c.end = context.WithCancelCause(ctx)
	context.AfterFunc(c.ended, func() { _ = conn.Close() })
	return c
}

// send queues messages, which then leave in one write. It never blocks.
func (c *connection) send(messages ...message) {
	var out []byte
	for _, m := range messages {
		out = append(out, m.bytes()...)
	}
	queued := c.backlog.Put(out...)
	if !queued {
		c.end(errBehind)
	}
}

// ping finds out when bfdd has accepted the connection, and emptied its buffer for it.
func (c *connection) ping() {
	c.pinged = true
	c.send(echoMessage(echoRequest))
}

func (c *connection) write() {
	for {
		out, err := c.backlog.Next(c.ended)
		if err == nil {
			_, err = c.conn.Write(out)
		}
		if err != nil {
			c.end(err)
			return
		}
	}
}

func (c *connection) read(ctx context.Context, bursts chan<- burst) {
	r := bufio.NewReaderSize(c.conn, 64<<10)
	for {
		messages, err := readBurst(r)
		if err != nil {
			c.end(err)
			err = context.Cause(c.ended)
		}
		select {
		case <-ctx.Done():
			return
		case bursts <- burst{from: c, messages: messages, err: err}:
		}
		if err != nil {
			return
		}
	}
}

// readBurst reads until nothing more is waiting, or until it has maxBurst messages.
func readBurst(r *bufio.Reader) (messages []message, err error) {
	const maxBurst = 16 * sessionsPerBurst
	for {
		m, err := readMessage(r)
		if err != nil {
			return messages, err
		}
		messages = append(messages, m)
		if r.Buffered() == 0 || len(messages) == maxBurst {
			return messages, nil
		}
	}
}
