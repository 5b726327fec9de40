package frr

import (
	"bufio"
	"context"
	"encoding/binary"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A simulatedBFDD has the buffers of bfdd's dplane.c, and hands sessions out as that does.
type simulatedBFDD struct {
	*testing.T
	world   *simtest.World
	manager *manager.Manager
	plane   *DataPlane

	mu       sync.Mutex
	links    []*link
	sessions []*simulatedSession
	received []messageType
}

type link struct {
	conn    net.Conn
	buffer  []byte
	flushed chan []byte
}

type simulatedSession struct {
	sessionPayload
	on     *link
	states []wire.State
}

func run(t *testing.T, test func(*simulatedBFDD)) {
	labtest.Bubble(t, func(t *testing.T) {
		c, err := config.Parse("f.yaml", nil)
		labtest.Must(t, err)
		log := slog.New(slog.DiscardHandler)
		b := &simulatedBFDD{T: t, world: simtest.New(t, 1)}
		b.manager = manager.New(b.world.Attach(), c, log)
		b.manager.Start()
		defer b.manager.Stop(false)
		b.plane = New("", b.manager, func() time.Duration { return time.Minute }, log)
		b.plane.dial = b.accept
		go b.plane.Run(t.Context())
		synctest.Wait()
		test(b)
	})
}

// task is one of bfdd's tasks, after which it empties its buffers.
func (b *simulatedBFDD) task(work func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	work()
	for _, l := range b.links {
		if l.buffer != nil {
			l.flushed <- l.buffer
		}
		l.buffer = nil
	}
}

func (b *simulatedBFDD) do(work func()) {
	b.task(work)
	synctest.Wait()
}

func (l *link) enqueue(kind messageType, p sessionPayload) bool {
	payload, _ := binary.Append(nil, binary.BigEndian, p)
	m := message{kind: kind, payload: payload}.bytes()
	if len(l.buffer)+len(m) > 8192 {
		return false
	}
	l.buffer = append(l.buffer, m...)
	return true
}

func (b *simulatedBFDD) offerLocked(s *simulatedSession, links ...*link) {
	s.on = nil
	for _, l := range links {
		if l.enqueue(addSession, s.sessionPayload) {
			s.on = l
			return
		}
	}
}

func (b *simulatedBFDD) accept(ctx context.Context) (net.Conn, error) {
	ours, theirs := net.Pipe()
	l := &link{conn: theirs, flushed: make(chan []byte, 1024)}
	b.task(func() {
		b.links = append(b.links, l)
		for _, s := range b.sessions {
			if s.on == nil {
				b.offerLocked(s, l)
			}
		}
	})
	go b.read(l)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case out := <-l.flushed:
				_, _ = theirs.Write(out)
			}
		}
	}()
	return ours, nil
}

func (b *simulatedBFDD) read(l *link) {
	for r := bufio.NewReader(l.conn); ; {
		m, err := readMessage(r)
		if err != nil {
			break
		}
		b.task(func() { b.handleLocked(l, m) })
	}
	b.task(func() {
		b.links = slices.DeleteFunc(b.links, func(other *link) bool { return other == l })
		for _, s := range b.sessions {
			if s.on == l {
				b.offerLocked(s, b.links...)
			}
		}
	})
}

func (b *simulatedBFDD) handleLocked(l *link, m message) {
	b.received = append(b.received, m.kind)
	if m.kind == echoRequest {
		l.buffer = append(l.buffer, echoMessage(echoReply).bytes()...)
	}
	for _, s := range b.sessions {
		if m.kind == stateChange && s.ID == binary.BigEndian.Uint32(m.payload) {
			s.states = append(s.states, wire.State(m.payload[24]))
		}
	}
}

// addLocked adds a session. The first is with the gateway.
func (b *simulatedBFDD) addLocked() *simulatedSession {
	n := len(b.sessions)
	s := &simulatedSession{sessionPayload: sessionPayload{
		ID: uint32(n + 1), Destination: [16]byte{10, byte(n >> 7), 0, byte(2 + n%128)}, TX: 2e5, RX: 2e5, Multiplier: 3,
	}}
	b.sessions = append(b.sessions, s)
	b.offerLocked(s, b.links...)
	return s
}

func (b *simulatedBFDD) expectSessions(count int, multiplier uint8) {
	b.Helper()
	all := b.manager.View().Sessions
	fitting := slices.DeleteFunc(slices.Clone(all), func(s *status.Status) bool {
		return s.Config.Multiplier != multiplier
	})
	if len(all) != count || len(fitting) != count {
		b.Errorf("%d of %d sessions have multiplier %d, want all of %d", len(fitting), len(all), multiplier, count)
	}
}

// expectStates checks what bfdd was told of a session since the last call.
func (b *simulatedBFDD) expectStates(s *simulatedSession, want ...wire.State) {
	b.Helper()
	b.do(func() {
		if !slices.Equal(s.states, want) {
			b.Errorf("bfdd was told %v, want %v", s.states, want)
		}
		s.states = nil
	})
}

func TestNoChangeIsLostInABurst(t *testing.T) {
	for _, count := range []int{57, 58, 59, 150, 500} {
		for _, perTask := range []int{1, count} {
			run(t, func(b *simulatedBFDD) {
				for range count / perTask {
					b.do(func() {
						for range perTask {
							b.addLocked()
						}
					})
				}
				b.expectSessions(count, 3)
				for _, multiplier := range []uint8{4, 5} {
					b.do(func() {
						for _, s := range b.sessions {
							s.Multiplier = multiplier
							s.on.enqueue(addSession, s.sessionPayload)
						}
					})
					b.expectSessions(count, multiplier)
				}
				b.do(func() {
					for _, s := range b.sessions[1:] {
						s.on.enqueue(deleteSession, s.sessionPayload)
					}
					b.sessions = b.sessions[:1]
				})
				simtest.Pass(time.Minute)
				b.expectSessions(1, 5)
				if flaps := b.world.Flaps(0); flaps != 0 {
					t.Errorf("the gateway saw %d flaps", flaps)
				}
			})
		}
	}
}

func TestUpIsRepeatedAndPrecedesAFailure(t *testing.T) {
	run(t, func(b *simulatedBFDD) {
		var s *simulatedSession
		b.do(func() { s = b.addLocked() })
		simtest.Pass(5*time.Second + simtest.Tick)
		b.do(func() { s.states = nil })
		simtest.Pass(2 * time.Second)
		b.expectStates(s, wire.Up, wire.Up)
		b.world.Set(0, simtest.Condition{Cut: true})
		simtest.Pass(7 * simtest.Tick)
		b.expectStates(s, wire.Up, wire.Down)
	})
}

func TestCountersComeAsTheThirdMessage(t *testing.T) {
	run(t, func(b *simulatedBFDD) {
		b.do(func() { b.links[0].buffer = message{kind: countersRequest, id: 1, payload: make([]byte, 4)}.bytes() })
		b.do(func() {
			if !slices.Equal(b.received, []messageType{echoReply, echoReply, countersReply}) {
				t.Errorf("bfdd received %v", b.received)
			}
		})
	})
}

func TestASessionWithAnUnknownFlagDoesNotRun(t *testing.T) {
	run(t, func(b *simulatedBFDD) {
		var s *simulatedSession
		b.do(func() { s = b.addLocked() })
		simtest.Pass(5*time.Second + simtest.Tick)
		for _, flags := range []uint32{1 << 7, 1 << 31} {
			b.do(func() {
				s.states = nil
				s.Flags = flags
				s.on.enqueue(addSession, s.sessionPayload)
			})
			b.expectSessions(0, 3)
			b.expectStates(s, wire.AdminDown)
			if err := b.plane.Problem(); err == nil || !strings.Contains(err.Error(), "unknown flags") {
				t.Errorf("the problem is %v", err)
			}
		}
		b.do(func() {
			s.Flags = 0
			s.on.enqueue(addSession, s.sessionPayload)
		})
		b.expectSessions(1, 3)
		labtest.Must(t, b.plane.Problem())
	})
}
