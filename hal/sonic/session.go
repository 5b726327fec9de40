package sonic

import (
	"cmp"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session is the keeper's record of one request.
type session struct {
	request
	key       key
	fields    string    // as a mark; empty until the path is known
	settledAt time.Time // nothing is asked for before then
	// hadEntry says that APPL_DB has had the key. A row that outlasts that is left over,
	// and says nothing of the path.
	hadEntry bool
	pause    time.Duration // before the next attempt, once one has been repeated
	tie      tie
	// needsMAC says that orchagent has made nothing of the session without its peer's MAC.
	needsMAC bool
	progress

	// What was last reported.
	location hal.Location
	report   wire.Packet
}

// progress is what has become of a session's present key.
type progress struct {
	owner   owner
	shown   bool // it has had a row that can be believed, since we last asked
	askedAt time.Time
	trouble string
	gap     gap
}

// A tie is how a request says where its packets go.
type tie uint8

const (
	// byRoutes leaves the port and the neighbour to the ASIC.
	byRoutes tie = iota
	// byMAC names a physical port and the peer's MAC.
	byMAC
	// byNextHop names an interface of any kind, on which orchagent follows the neighbour. Those from
	// before August 2026 ignore such a request, without asking the ASIC.
	byNextHop
)

func (s *session) isByNextHop() bool { return s.tie == byNextHop }

// An owner is whose entry APPL_DB had when we last looked.
type owner uint8

const (
	nobody owner = iota
	us
	another
)

// routedKey is the key under which the ASIC finds the port and the neighbour itself.
func (s *session) routedKey() key {
	return key(fmt.Sprintf("%s:default:%v", cmp.Or(s.route.VRF, "default"), s.Path.Peer))
}

// tiedKey is the key that ties the session to its port. orchagent takes no VRF beside a
// port, which has its own.
func (s *session) tiedKey() key {
	return key(fmt.Sprintf("default:%s:%v", s.route.Interface, s.Path.Peer))
}

// describe works out the session's key and fields. While its path has a fault it
// keeps the last ones, and the ASIC judges the path.
func (s *session) describe(how tie) {
	r := s.route
	if !r.Key.Valid() || r.Fault != hal.NoFault && (how == byMAC || r.Fault != hal.NoNeighbor) {
		return
	}
	s.tie = how
	role := "async_active"
	if s.Passive {
		role = "async_passive"
	}
	s.key = s.routedKey()
	s.fields = fmt.Sprintf("local_addr %v tx_interval %d rx_interval %d multiplier %d multihop %t type %s",
		r.Local, s.TX.Milliseconds(), s.RX.Milliseconds(), s.Multiplier, s.Path.Multihop, role)
	// orchagent's default is ours. Leaving it out keeps the marks of earlier releases valid.
	if s.DSCP != (hal.DSCP{}) {
		s.fields += fmt.Sprintf(" tos %d", s.DSCP.Value()<<2)
	}
	if how != byRoutes {
		s.key = s.tiedKey()
	}
	if how == byMAC {
		s.fields += s.macField()
	}
}

const macKey = " dst_mac "

func (s *session) macField() string { return macKey + net.HardwareAddr(s.route.PeerMAC[:]).String() }

// note says in what the session differs from what was asked for.
func (s *session) note(row fields) string {
	var notes []string
	switch {
	case s.owner != another:
	case row["tx_interval"] == "":
		notes = append(notes, "another program has this session in APPL_DB, so its timers are not ours")
	default:
		notes = append(notes, fmt.Sprintf("another program has this session in APPL_DB, so its timers are not ours "+
			"to set: the ASIC has tx %.10sms, rx %.10sms and multiplier %.3s, from %.45s",
			row["tx_interval"], row["rx_interval"], row["multiplier"], row["local_addr"]))
	}
	if s.MinTTL > 1 {
		notes = append(notes, fmt.Sprintf("its minimum TTL of %d is not enforced: SONiC has no such setting", s.MinTTL))
	}
	return strings.Join(notes, "; ")
}
