package simtest

import (
	"context"
	"errors"
	"net"
	"sync"

	"google.golang.org/grpc/test/bufconn"
)

const backplaneBuffer = 1 << 16

// A Gate holds back what crosses the connections of one box while it is shut. To the other
// end that is a box that hangs. Open it before the test ends.
type Gate struct {
	mu     sync.Mutex
	opened chan struct{} // nil while it is open
}

// SetShut shuts or opens the gate.
func (g *Gate) SetShut(shut bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case shut && g.opened == nil:
		g.opened = make(chan struct{})
	case !shut && g.opened != nil:
		close(g.opened)
		g.opened = nil
	}
}

func (g *Gate) wait() {
	g.mu.Lock()
	opened := g.opened
	g.mu.Unlock()
	if opened != nil {
		<-opened
	}
}

// A Slot is where a line card listens, in memory. It outlives the card's program.
type Slot struct {
	Gate
	mu       sync.Mutex
	listener *bufconn.Listener
	conns    []net.Conn
}

// Listen returns the listener of a card that starts.
func (s *Slot) Listen() net.Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listener = bufconn.Listen(backplaneBuffer)
	return s.listener
}

// Unplug ends the card's connections without a word, as a crash does.
func (s *Slot) Unplug() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listener = nil
	for _, conn := range s.conns {
		_ = conn.Close() // it may have ended already
	}
	s.conns = nil
}

// Dial connects a controller, which has a gate of its own, to the card.
func (s *Slot) Dial(ctx context.Context, controller *Gate) (net.Conn, error) {
	s.mu.Lock()
	listener := s.listener
	s.mu.Unlock()
	if listener == nil {
		return nil, errors.New("the slot is empty")
	}
	card, err := listener.DialContext(ctx)
	if err != nil {
		return nil, err
	}
	near, far, err := bufferedPipe(ctx)
	if err != nil {
		return nil, errors.Join(err, card.Close())
	}
	s.mu.Lock()
	s.conns = append(s.conns, card)
	s.mu.Unlock()
	gates := []*Gate{controller, &s.Gate}
	go relay(card, far, gates)
	go relay(far, card, gates)
	return near, nil
}

func bufferedPipe(ctx context.Context) (near, far net.Conn, err error) {
	listener := bufconn.Listen(backplaneBuffer)
	defer listener.Close()
	accepted := make(chan net.Conn, 1)
	go func() {
		conn, _ := listener.Accept() // which fails only if the dial does
		accepted <- conn
	}()
	near, err = listener.DialContext(ctx)
	if err != nil {
		return nil, nil, err
	}
	return near, <-accepted, nil
}

// relay carries one direction of a connection, and its end, through the gates.
func relay(to, from net.Conn, gates []*Gate) {
	defer to.Close()
	buffer := make([]byte, 4096)
	for {
		n, err := from.Read(buffer)
		for _, gate := range gates {
			gate.wait()
		}
		if err == nil {
			_, err = to.Write(buffer[:n])
		}
		if err != nil {
			return
		}
	}
}
