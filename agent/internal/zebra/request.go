package zebra

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// What a daemon sends where its user has set nothing. These values ask for nothing, and
// so leave the choice to the agent's configuration.
const (
	stockMillis     = 300
	stockMultiplier = 3
	stockHops       = 254 // staticd's. bgpd sends 255
)

// errIncomplete is a registration that bgpd makes before it has met its neighbour, and
// replaces afterwards.
var errIncomplete = errors.New("a link-local peer has no interface yet")

// entry validates a registration as the file's sessions are validated. The default VRF has no name.
func (r registration) entry(vrf string) (*config.Entry, error) {
	values := config.Values{"peer": r.peer.String()}
	if !r.local.IsUnspecified() {
		values["local"] = r.local.String()
	}
	if vrf != "" {
		values["vrf"] = vrf
	}
	switch {
	case r.multihop:
		values["multihop"] = "true"
		if r.hops != 0 && r.hops < stockHops {
			values["min-ttl"] = strconv.Itoa(256 - int(r.hops))
		}
	case r.iface != "" && r.iface != vrf: // a VRF's own device stands for any of its interfaces
		values["interface"] = r.iface
	case r.peer.Is6() && r.peer.IsLinkLocalUnicast():
		return nil, errIncomplete
	}
	for name, millis := range map[string]uint32{"tx": r.txMillis, "rx": r.rxMillis} {
		if millis != 0 && millis != stockMillis {
			values[name] = min(time.Duration(millis)*time.Millisecond, config.MaxInterval).String()
		}
	}
	if r.multiplier != 0 && r.multiplier != stockMultiplier {
		values["multiplier"] = strconv.Itoa(int(r.multiplier))
	}
	if r.cBit {
		values["control-plane-independent"] = "true"
	}
	entry, err := config.ParseSession(values)
	if err != nil {
		return nil, err
	}
	// No name keeps a session from running: one that no profile can have is merely unknown.
	entry.Profile = strings.ToValidUTF8(r.profile, "?")
	return entry, nil
}

// statusOf returns what a report means to a daemon, or false while there is nothing to
// say: a daemon that has been told Up, even by an earlier agent, takes Down for a failure.
func statusOf(r status.Report) (s answer, decided bool) {
	s.peerCBit = r.Status.Remote.Flags.Has(wire.ControlPlaneIndependent)
	switch r.Verdict {
	case status.Usable:
		s.state = stateUp
	case status.Failed:
		s.state = stateDown
	case status.ShutDown:
		s.state = stateAdminDown
	default:
		return answer{}, false
	}
	return s, true
}

// protocols has the daemons that use BFD, each with its name in OpenConfig if it has one.
var protocols = map[string]string{
	"bgpd": "BGP", "ospfd": "OSPF", "ospf6d": "OSPF3", "isisd": "ISIS", "fabricd": "",
	"pimd": "PIM", "pim6d": "PIM", "ripd": "", "staticd": "STATIC",
}

// clientOf names a daemon, whose program may be unknown.
func clientOf(pid processID, program string) status.Client {
	if program == "" {
		return status.Client{Name: "frr-pid-" + strconv.FormatUint(uint64(pid), 10)}
	}
	return status.Client{Name: "frr-" + program, Protocol: protocols[program]}
}
