package hal

import (
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A goodbyeLog is a HAL that notes when each session said AdminDown while it was there.
type goodbyeLog struct {
	HAL
	start    time.Time
	sendTime time.Duration
	held     map[wire.Discriminator]bool
	said     map[wire.Discriminator][]time.Duration
}

func newGoodbyeLog() *goodbyeLog {
	return &goodbyeLog{
		start: time.Now(), held: map[wire.Discriminator]bool{}, said: map[wire.Discriminator][]time.Duration{},
	}
}

func (l *goodbyeLog) Program(s Session) error {
	l.held[s.ID()] = true
	return nil
}

func (l *goodbyeLog) Send(p wire.Packet) error {
	if l.held[p.MyDiscriminator] && p.State == wire.AdminDown {
		l.said[p.MyDiscriminator] = append(l.said[p.MyDiscriminator], time.Since(l.start))
	}
	time.Sleep(l.sendTime)
	return nil
}

func (l *goodbyeLog) Remove(id wire.Discriminator) error {
	delete(l.held, id)
	return nil
}

func sessionIn(state wire.State, id, peer wire.Discriminator, interval time.Duration) Session {
	return Session{Packet: wire.Packet{State: state, MyDiscriminator: id, YourDiscriminator: peer}, Interval: interval}
}

func TestADismissalIsRepeated(t *testing.T) {
	const ms = time.Millisecond
	sessions := []Session{
		sessionIn(wire.Up, 1, 9, 12*ms), sessionIn(wire.Init, 2, 9, time.Second),
		sessionIn(wire.Down, 3, 9, time.Second), sessionIn(wire.Down, 4, 0, time.Second),
	}
	labtest.Bubble(t, func(t *testing.T) {
		together := newGoodbyeLog()
		DismissAll(together, sessions)
		singly := newGoodbyeLog()
		for _, s := range sessions {
			Dismiss(singly, s)
		}
		for log, repeated := range map[*goodbyeLog][]time.Duration{together: {0, 3 * ms, 6 * ms}, singly: {0, 0, 0}} {
			for id, want := range map[wire.Discriminator][]time.Duration{1: repeated, 2: repeated, 3: {0}, 4: nil} {
				if !slices.Equal(log.said[id], want) || log.held[id] {
					t.Errorf("session %d said goodbye at %v, want %v; held: %t", id, log.said[id], want, log.held[id])
				}
			}
		}
	})
}

func TestManyDismissalsKeepToTheirBudget(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		log := newGoodbyeLog()
		log.sendTime = 50 * time.Microsecond
		var sessions []Session
		for id := range wire.Discriminator(10000) {
			sessions = append(sessions, sessionIn(wire.Up, id+1, 9, time.Second))
		}
		DismissAll(log, sessions)
		took := time.Since(log.start)
		if took > repeatBudget+log.sendTime || len(log.said) != len(sessions) || len(log.held) > 0 {
			t.Errorf("in %v, %d said goodbye and %d are left", took, len(log.said), len(log.held))
		}
	})
}
