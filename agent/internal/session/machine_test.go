package session

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const ms = time.Millisecond

func from(state wire.State, flags wire.Flags) wire.Packet {
	return wire.Packet{
		State:             state,
		Flags:             flags,
		DetectMult:        5,
		MyDiscriminator:   2,
		YourDiscriminator: 1,
		DesiredMinTx:      30 * ms,
		RequiredMinRx:     70 * ms,
	}
}

func steady() Machine {
	m := New(1, Config{Timers: Timers{TX: 50 * ms, RX: 40 * ms}, Multiplier: 3})
	for _, p := range []wire.Packet{from(wire.Init, 0), from(wire.Up, wire.Final), from(wire.Up, 0)} {
		m.Receive(p)
	}
	return m
}

// The diagram of RFC 5880 §6.2.
func TestTransitions(t *testing.T) {
	const (
		admin   = wire.AdminDown
		down    = wire.Down
		initial = wire.Init
		up      = wire.Up
	)
	for state, next := range map[wire.State][4]wire.State{
		admin:   {admin, admin, admin, admin},
		down:    {down, initial, up, down},
		initial: {down, initial, up, up},
		up:      {down, down, up, up},
	} {
		for heard, want := range next {
			m := steady()
			m.State = state
			m.Receive(from(wire.State(heard), 0))
			if m.State != want {
				t.Errorf("%v that hears %v goes to %v, want %v", state, wire.State(heard), m.State, want)
			}
		}
	}
}

func TestNegotiation(t *testing.T) {
	m := steady()
	expect := func(when string, tx, detection time.Duration, polling bool) {
		t.Helper()
		if m.TxInterval() != tx || m.DetectionTime() != detection || m.Packet().Flags.Has(wire.Poll) != polling {
			t.Errorf("%s it sends %+v every %v, and detects in %v", when, m.Packet(), m.TxInterval(), m.DetectionTime())
		}
	}
	expect("at first", 70*ms, 200*ms, false)
	m.Configure(Config{Timers: Timers{TX: 90 * ms, RX: 10 * ms}, Multiplier: 3})
	expect("during the Poll", 70*ms, 200*ms, true)
	m.Configure(Config{Timers: Timers{TX: 80 * ms, RX: 60 * ms}, Multiplier: 3})
	m.Receive(from(wire.Up, wire.Final))
	m.Receive(from(wire.Up, wire.Final))
	expect("after a Final, and its double", 90*ms, 150*ms, false)
	m.Receive(from(wire.Up, 0))
	expect("during the second Poll", 80*ms, 300*ms, true)
	m.Expire()
	expect("after an expiry", time.Second, 0, false)
	if p := m.Packet(); p.YourDiscriminator != 0 || p.Diagnostic != wire.DetectionTimeExpired {
		t.Errorf("after an expiry it says %+v", p)
	}
}

func TestTheCBitChangesWhileUp(t *testing.T) {
	const c = wire.ControlPlaneIndependent
	m := steady()
	config := m.Config
	config.Independent = true
	m.Configure(config)
	if m.State != wire.Up || m.Packet().Flags != c || m.Final().Flags != c|wire.Final {
		t.Errorf("it sends %+v", m.Packet())
	}

	// A peer in Demand mode hears of it only by a Poll (§6.6).
	m = steady()
	m.Receive(from(wire.Up, wire.Demand))
	m.Configure(config)
	if m.Packet().Flags != c|wire.Poll || m.Final().Flags != c|wire.Final || m.TxInterval() == 0 {
		t.Errorf("it sends %+v every %v", m.Packet(), m.TxInterval())
	}
}
