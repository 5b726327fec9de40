package manager

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// memoVersion is that of a memo's head. A standby of the first release reads no other, and
// flaps a session whose memo it cannot read. So a memo grows only at its end, which a card
// keeps from such a controller.
const memoVersion = 1

// A memo is what the next agent needs of a session, beyond the hal.Session itself. The
// HAL keeps it, with its fields in this order and big-endian.
type memo struct {
	memoHead
	memoTail
}

// memoTail is what the first release's memo lacks.
type memoTail struct {
	Lasting Lasting
	Profile profileID // the leading one
}

// memoHead is the whole memo of the first release. It is also all that a card of that
// release keeps.
type memoHead struct {
	Version uint8
	// Dynamic and Unsolicited say that the session had such a claim.
	Dynamic, Unsolicited     bool
	Leaving                  bool
	Fixed                    bool // the local discriminator is configured
	Passive, Shutdown, Heard bool
	Multiplier               uint8
	Poll                     session.PollState
	Verdict                  Verdict
	Remote                   [wire.PacketLen]byte
	FoundOn                  [32]byte // the interface, whose settings apply
	Config, Effective        session.Timers
	Failures, Ups            uint64
	Since, LastFailure       int64 // Unix nanoseconds, or zero for never
}

func encodeMemo(e *entry, s *Status, leaving bool) []byte {
	has := func(origins ...Origin) bool {
		return slices.ContainsFunc(e.claims, func(c *claim) bool { return slices.Contains(origins, c.Origin) })
	}
	var m memo
	m.memoTail = memoTail{Lasting: s.Record.Lasting, Profile: profileIDOf(e.settings.leadingProfile)}
	m.memoHead = memoHead{
		Version:     memoVersion,
		Dynamic:     has(Dynamic, byHandover),
		Unsolicited: has(byPeer),
		Leaving:     leaving,
		Fixed:       e.settings.local != 0,
		Passive:     s.Config.Passive,
		Shutdown:    s.Config.Shutdown,
		Heard:       s.Heard,
		Multiplier:  s.Config.Multiplier,
		Poll:        s.Poll,
		Verdict:     s.Verdict,
		Config:      s.Config.Timers,
		Effective:   s.Effective,
		Failures:    s.Failures,
		Ups:         s.Ups,
		Since:       s.Since.UnixNano(),
	}
	s.Remote.Append(m.Remote[:0])
	copy(m.FoundOn[:], s.Location.Interface)
	if !s.LastFailure.IsZero() {
		m.LastFailure = s.LastFailure.UnixNano()
	}
	return m.encode()
}

// encode writes what binary.Append would, without the cost of its reflection.
func (m *memo) encode() []byte {
	b := make([]byte, 0, hal.MaxMemo)
	b = append(b, m.Version)
	b = appendBools(b, m.Dynamic, m.Unsolicited, m.Leaving, m.Fixed, m.Passive, m.Shutdown, m.Heard)
	b = append(b, m.Multiplier, byte(m.Poll), byte(m.Verdict))
	b = append(b, m.Remote[:]...)
	b = append(b, m.FoundOn[:]...)
	for _, n := range [...]uint64{
		uint64(m.Config.TX), uint64(m.Config.RX), uint64(m.Effective.TX), uint64(m.Effective.RX),
		m.Failures, m.Ups, uint64(m.Since), uint64(m.LastFailure),
	} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	b = append(b, byte(m.Lasting.Standing))
	b = appendBools(b, m.Lasting.Probation)
	b = binary.BigEndian.AppendUint64(b, uint64(m.Lasting.ProvenFor))
	b = appendBools(b, m.Lasting.Served)
	return binary.BigEndian.AppendUint64(b, uint64(m.Profile))
}

func appendBools(b []byte, values ...bool) []byte {
	for _, set := range values {
		if set {
			b = append(b, 1)
		} else {
			b = append(b, 0)
		}
	}
	return b
}

// decodeMemo reads a survivor's memo, and reports whether that is one it understands.
func decodeMemo(s hal.Session) (m memo, ok bool) {
	n, err := binary.Decode(s.Memo, binary.BigEndian, &m.memoHead)
	if err != nil || m.Version != memoVersion || m.Verdict > ShutDown {
		return m, false
	}
	rest := s.Memo[n:]
	if len(rest) == 0 {
		m.migrate(s.Packet.State)
		return m, true
	}
	// What a later release adds after this is passed over.
	_, err = binary.Decode(rest, binary.BigEndian, &m.memoTail)
	return m, err == nil && m.Lasting.Standing <= Failed
}

// migrate infers what a head alone lacks. The first release saved the verdict before it
// was worked out, so that may be one change behind the state.
func (m *memo) migrate(state wire.State) {
	m.Lasting.Probation = m.Failures > 0
	justFailed := m.Failures > 0 && m.LastFailure == m.Since
	switch {
	case state == wire.Up:
		m.Verdict = Usable
		m.Lasting.Standing = Usable
		// With a break that was no failure, the hold-down may have been served before it.
		if m.Failures > 0 && m.Ups > m.Failures+1 {
			m.Lasting.ProvenFor = time.Duration(m.Since - m.LastFailure)
		}
	case justFailed || m.Verdict == Failed:
		m.Verdict = Failed
		m.Lasting.Standing = Failed
	}
}

// status returns the status that a survivor had.
func (m *memo) status(s hal.Session) *Status {
	foundOn := strings.TrimRight(string(m.FoundOn[:]), "\x00")
	independent := s.Packet.Flags.Has(wire.ControlPlaneIndependent)
	status := &Status{
		ID:       s.ID(),
		Path:     fillIn(s.Path, hal.Path{Interface: foundOn}),
		Location: &hal.Location{Interface: foundOn},
		Demand:   &Demand{NextHop: s.NextHop},
		Machine: session.Machine{
			Config: session.Config{
				Timers:      m.Config,
				Multiplier:  m.Multiplier,
				Passive:     m.Passive,
				Shutdown:    m.Shutdown,
				Independent: independent,
				RemoteDiscr: s.PeerDiscriminator,
			},
			LocalDiscr:     s.ID(),
			State:          s.Packet.State,
			Diag:           s.Packet.Diagnostic,
			Remote:         wire.Decode(m.Remote[:]),
			Heard:          m.Heard,
			Advertised:     session.Timers{TX: s.Packet.DesiredMinTx, RX: s.Packet.RequiredMinRx},
			Effective:      m.Effective,
			AdvertisedMult: s.Packet.DetectMult,
			AdvertisedC:    independent,
			Poll:           m.Poll,
		},
		Verdict:    m.Verdict,
		Record:     Record{Lasting: m.Lasting},
		MinTTL:     s.MinTTL,
		PadTo:      s.PadTo,
		SourcePort: s.SourcePort,
		Tally:      Tally{Failures: m.Failures, Ups: m.Ups, Since: time.Unix(0, m.Since)},
	}
	if m.LastFailure != 0 {
		status.LastFailure = time.Unix(0, m.LastFailure)
	}
	return status
}
