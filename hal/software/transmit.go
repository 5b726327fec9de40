package software

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// An outbox is a sockets.Outbox.
type outbox interface {
	Add(link []byte, headers platform.Headers, payload []byte, tally sockets.Tally) (full bool)
	Flush(now pace.Instant)
	Close()
}

// transmit queues one packet of a session, or sends it at once if it goes by the stack.
func (l *loop) transmit(s *session, p wire.Packet) {
	if !s.sendable {
		return
	}
	l.payload = s.authenticator.Append(l.payload[:0], p, s.Auth)
	if s.Auth.Type != wire.NoAuth {
		s.shareSequence()
	}
	if s.link == nil {
		l.sendByStack(s)
		l.advance(pace.Now())
		return
	}
	full := l.out.Add(s.link, s.headers, l.payload, &s.counters)
	if full {
		l.out.Flush(l.now)
		l.advance(pace.Now())
	}
}

// sendByStack sends l.payload. The socket is opened when it is first needed, so after a
// failure the next packet tries again.
func (l *loop) sendByStack(s *session) {
	if l.senders[s] == nil {
		sender, err := s.stack.Open()
		if err != nil {
			errno, _ := errors.AsType[unix.Errno](err)
			s.counters.NoteUnsent(errno)
			return
		}
		l.senders[s] = sender
	}
	errno := l.senders[s].Send(s.headers, l.payload)
	if errno != 0 {
		s.counters.NoteUnsent(errno)
		return
	}
	s.counters.NoteSent(l.now)
}

func (l *loop) closeSender(s *session) {
	if sender := l.senders[s]; sender != nil {
		sender.Close()
		delete(l.senders, s)
	}
}
