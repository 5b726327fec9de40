package manager

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// memoVersion changes with the shape or meaning of memo.
const memoVersion = 1

// A memo is what the next agent needs beyond the hal.Session itself. The HAL
// keeps it, in big-endian order.
type memo struct {
	Version                       uint8
	Dynamic, Unsolicited, Leaving bool
	Fixed                         bool
	Passive, Shutdown, Heard      bool
	Multiplier                    uint8
	Poll                          session.PollState
	Verdict                       Verdict
	Remote                        [wire.PacketLen]byte
	FoundOn                       [32]byte // the interface, whose settings apply
	Config, Effective             session.Timers
	Failures, Ups                 uint64
	Since, LastFailure            int64 // Unix nanoseconds
}

func encodeMemo(e *entry, s *Status) []byte {
	m := memo{
		Version: memoVersion, Leaving: e.leaving, Fixed: e.fixed, Passive: s.Config.Passive, Shutdown: s.Config.Shutdown,
		Heard: s.Heard, Multiplier: s.Config.Multiplier, Poll: s.Poll, Verdict: s.Verdict,
		Config: s.Config.Timers, Effective: s.Effective, Failures: s.Failures, Ups: s.Ups, Since: s.Since.UnixNano(),
	}
	s.Remote.Append(m.Remote[:0])
	copy(m.FoundOn[:], s.Location.Interface)
	if !s.LastFailure.IsZero() {
		m.LastFailure = s.LastFailure.UnixNano()
	}
	for _, c := range e.claims {
		m.Dynamic = m.Dynamic || c.request.Origin == Dynamic || c.request.Origin == handover
		m.Unsolicited = m.Unsolicited || c.request.Origin == unsolicited
	}
	return m.encode()
}

// encode writes what binary.Append would, without the cost of its reflection.
func (m *memo) encode() []byte {
	b := append(make([]byte, 0, hal.MaxMemo), m.Version)
	for _, set := range [...]bool{m.Dynamic, m.Unsolicited, m.Leaving, m.Fixed, m.Passive, m.Shutdown, m.Heard} {
		if b = append(b, 0); set {
			b[len(b)-1] = 1
		}
	}
	b = append(append(b, m.Multiplier, byte(m.Poll), byte(m.Verdict)), m.Remote[:]...)
	b = append(b, m.FoundOn[:]...)
	for _, n := range [...]uint64{
		uint64(m.Config.TX), uint64(m.Config.RX), uint64(m.Effective.TX), uint64(m.Effective.RX), m.Failures, m.Ups, uint64(m.Since), uint64(m.LastFailure),
	} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return b
}

// restore returns the entry that a survivor was, without its claims, or nil if
// it cannot be carried on.
func restore(s hal.Session) (*entry, memo) {
	var m memo
	if n, err := binary.Decode(s.Memo, binary.BigEndian, &m); err != nil || n != len(s.Memo) || m.Version != memoVersion || m.Leaving {
		return nil, m
	}
	status := &Status{
		ID: s.ID(), Path: s.Path, Location: &hal.Location{Interface: strings.TrimRight(string(m.FoundOn[:]), "\x00")}, Verdict: m.Verdict,
		Machine: session.Machine{
			Config: session.Config{
				Timers: m.Config, Multiplier: m.Multiplier, Passive: m.Passive, Shutdown: m.Shutdown, RemoteDiscr: s.PeerDiscriminator,
			},
			LocalDiscr: s.ID(), State: s.Packet.State, Diag: s.Packet.Diagnostic, Remote: wire.Decode(m.Remote[:]), Heard: m.Heard,
			Advertised: session.Timers{TX: s.Packet.DesiredMinTx, RX: s.Packet.RequiredMinRx}, Effective: m.Effective,
			AdvertisedMult: s.Packet.DetectMult, Poll: m.Poll,
		},
		MinTTL: s.MinTTL, PadTo: s.PadTo, SourcePort: s.SourcePort, Failures: m.Failures, Ups: m.Ups, Since: time.Unix(0, m.Since),
	}
	if m.LastFailure != 0 {
		status.LastFailure = time.Unix(0, m.LastFailure)
	}
	return &entry{status: status, path: s.Path, fixed: m.Fixed, epoch: s.Epoch, located: true}, m
}

// adopt carries on a session that an earlier agent left running.
func (m *Manager) adopt(s hal.Session) *entry {
	e, memo := restore(s)
	if e == nil || m.entries[s.ID()] != nil {
		m.dismiss(s)
		return nil
	}
	m.insert(e)
	m.judge(e, nil, e.status)
	if memo.Unsolicited && m.policyFor(s.Path) != nil {
		e.claims = append(e.claims, &Claim{manager: m, entry: e, request: unsolicitedRequest(s.Path)})
		m.countUnsolicited(s.Path.Interface, 1)
	}
	if memo.Dynamic && m.config.ClientGrace > 0 {
		was := config.Settings{TX: memo.Config.TX, RX: memo.Config.RX, Multiplier: memo.Multiplier, PadTo: s.PadTo, MinTTL: s.MinTTL}
		if memo.Passive {
			was.Role = config.Passive
		}
		if memo.Shutdown {
			was.Shutdown = config.On
		}
		c := &Claim{manager: m, entry: e, request: Request{
			Client: Client{Name: "handover"}, Origin: handover, Entry: &config.Entry{Path: s.Path, Settings: was},
		}}
		e.claims = append(e.claims, c)
		c.release(m.config.ClientGrace)
	}
	return e
}

// dismiss ends a survivor that cannot be carried on.
func (m *Manager) dismiss(s hal.Session) {
	// If its discriminator is taken, the HAL drops it for not being programmed.
	if m.entries[s.ID()] == nil {
		hal.Dismiss(m.hal, s)
	}
}

// adoptLate carries on a survivor that turned up after the start, on a card that
// was out of reach. It takes the place of the session that waited for that card.
func (m *Manager) adoptLate(s hal.Session) {
	waiting := m.find(s.Path)
	rival := m.entries[s.ID()]
	if waiting != nil && waiting.status.Heard || rival != nil && rival.status.Heard {
		m.dismiss(s)
		return
	}
	if rival != waiting {
		m.vacate(s.ID())
	}
	var claims []*Claim
	if waiting != nil {
		claims = waiting.claims
		m.publish(Event{Time: time.Now(), Old: waiting.status})
		m.remove(waiting)
	}
	e := m.adopt(s)
	if e == nil {
		if len(claims) > 0 {
			m.restart(&entry{status: waiting.status, claims: claims, leaving: true})
		}
		return
	}
	e.claims = slices.Concat(claims, e.claims)
	for _, c := range claims {
		c.entry = e
	}
	if len(e.claims) == 0 {
		m.retire(e, "it left the configuration while its card was out of reach")
		return
	}
	m.resume(e, nil)
	m.reconfigure(e) // its discriminator may have changed meanwhile
}

// resume programs a survivor for its claims. Old is its status as last published.
func (m *Manager) resume(e *entry, old *Status) {
	next := *e.status
	e.grant(&next, m.wishOf(e.claims, next.Location.Interface))
	m.commit(e, old, &next, cause{at: time.Now(), reason: "the configuration changed while no agent ran"})
}
