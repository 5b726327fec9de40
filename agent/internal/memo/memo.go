// Package memo is the few bytes that a backend keeps with each session, from which the next
// agent carries it on. It has no state.
package memo

import (
	"encoding/binary"
	"hash/fnv"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/session"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// version is that of a memo's head. A standby of the first release reads no other, and
// flaps a session whose memo it cannot read. So a memo grows only at its end, which a card
// keeps from such a controller.
const version = 1

// A Memo is what the next agent needs of a session, beyond the hal.Session itself. The
// HAL keeps it, with its fields in this order and big-endian.
type Memo struct {
	head
	tail
}

// tail is what the first release's memo lacks.
type tail struct {
	Lasting status.Lasting
	Profile profileID // the leading one
}

// head is the whole memo of the first release. It is also all that a card of that
// release keeps.
type head struct {
	Version uint8
	// Dynamic and Unsolicited say that the session had such a claim.
	Dynamic, Unsolicited     bool
	Leaving                  bool
	Fixed                    bool // the local discriminator is configured
	Passive, Shutdown, Heard bool
	Multiplier               uint8
	Poll                     session.PollState
	Verdict                  status.Verdict
	Remote                   [wire.PacketLen]byte
	FoundOn                  [32]byte // the interface, whose settings apply
	Config, Effective        session.Timers
	Failures, Ups            uint64
	Since, LastFailure       int64 // Unix nanoseconds, or zero for never
}

// An Account is what a memo has beside the session's status.
type Account struct {
	// Dynamic and Unsolicited say that the session has such a claim.
	Dynamic, Unsolicited bool
	Leaving              bool
	Fixed                bool   // the local discriminator is configured
	Profile              string // the leading one
}

// Encode returns the memo of a session.
func Encode(s *status.Status, a Account) []byte {
	var m Memo
	m.tail = tail{Lasting: s.Record.Lasting, Profile: profileIDOf(a.Profile)}
	m.head = head{
		Version:     version,
		Dynamic:     a.Dynamic,
		Unsolicited: a.Unsolicited,
		Leaving:     a.Leaving,
		Fixed:       a.Fixed,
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
	copy(m.FoundOn[:], s.Path.Interface)
	if !s.LastFailure.IsZero() {
		m.LastFailure = s.LastFailure.UnixNano()
	}
	return m.encode()
}

// encode writes what binary.Append would, without the cost of its reflection.
func (m *Memo) encode() []byte {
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

// Decode reads a survivor's memo, and reports whether that is one it understands.
func Decode(s hal.Session) (m Memo, ok bool) {
	n, err := binary.Decode(s.Memo, binary.BigEndian, &m.head)
	if err != nil || m.Version != version || m.Verdict > status.ShutDown {
		return m, false
	}
	rest := s.Memo[n:]
	if len(rest) == 0 {
		m.migrate(s.Packet.State)
		return m, true
	}
	// What a later release adds after this is passed over.
	_, err = binary.Decode(rest, binary.BigEndian, &m.tail)
	return m, err == nil && m.Lasting.Standing <= status.Failed
}

// migrate infers what a head alone lacks. The first release saved the verdict before it
// was worked out, so that may be one change behind the state.
func (m *Memo) migrate(state wire.State) {
	m.Lasting.Probation = m.Failures > 0
	justFailed := m.Failures > 0 && m.LastFailure == m.Since
	switch {
	case state == wire.Up:
		m.Verdict = status.Usable
		m.Lasting.Standing = status.Usable
		// With a break that was no failure, the hold-down may have been served before it.
		if m.Failures > 0 && m.Ups > m.Failures+1 {
			m.Lasting.ProvenFor = time.Duration(m.Since - m.LastFailure)
		}
	case justFailed || m.Verdict == status.Failed:
		m.Verdict = status.Failed
		m.Lasting.Standing = status.Failed
	}
}

// Status returns the status that a survivor had.
func (m *Memo) Status(s hal.Session) *status.Status {
	foundOn := strings.TrimRight(string(m.FoundOn[:]), "\x00")
	independent := s.Packet.Flags.Has(wire.ControlPlaneIndependent)
	was := &status.Status{
		ID:       s.ID(),
		Path:     plan.FillIn(s.Path, hal.Path{Interface: foundOn}),
		Location: &hal.Location{Interface: foundOn},
		Demand:   &status.Demand{NextHop: s.NextHop},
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
		Record:     status.Record{Lasting: m.Lasting},
		MinTTL:     s.MinTTL,
		PadTo:      s.PadTo,
		SourcePort: s.SourcePort,
		Tally:      status.Tally{Failures: m.Failures, Ups: m.Ups, Since: time.Unix(0, m.Since)},
	}
	if m.LastFailure != 0 {
		was.LastFailure = time.Unix(0, m.LastFailure)
	}
	return was
}

// A profileID stands for a profile's name in a memo, which has no room for the name.
// Zero is no profile.
type profileID uint64

func profileIDOf(name string) profileID {
	if name == "" {
		return 0
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(name)) // it never fails
	return profileID(hash.Sum64())
}

// NameIn returns the name of the profile, or "" if the configuration has none such.
func (id profileID) NameIn(c *config.Config) string {
	if id == 0 {
		return ""
	}
	for name := range c.ProfileNames() {
		if profileIDOf(name) == id {
			return name
		}
	}
	return ""
}
