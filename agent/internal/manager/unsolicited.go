package manager

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An unsolicited session that is not Up is deleted after unsolicitedPatience, or
// after its detection time if that is longer (RFC 9468 §2). The peer chooses
// that time, so it is capped.
const (
	unsolicitedPatience = 5 * time.Second
	unsolicitedCap      = time.Minute
)

// unsolicited is the client on whose behalf peers start sessions (RFC 9468). It runs on
// the loop.
type unsolicited struct {
	manager *Manager
	claims  *Claims[hal.Path]
	// deadlines has an alarm for each claim, which is set while its session is not Up.
	deadlines   map[hal.Path]*alarm
	byInterface map[string]int
	// survivors wait for the start, by which the names of the host's interfaces are known.
	survivors []hal.Path
}

func (u *unsolicited) init(m *Manager) {
	u.manager = m
	u.claims = NewClaims(m, u.follow)
	u.deadlines = map[hal.Path]*alarm{}
	u.byInterface = map[string]int{}
}

// policyFor returns the settings that allow an unsolicited session on path, or nil.
func (u *unsolicited) policyFor(path hal.Path) *config.Unsolicited {
	iface := u.manager.config.OfInterface(path.Interface)
	if iface == nil || iface.Unsolicited == nil {
		return nil
	}
	if !slices.ContainsFunc(iface.Unsolicited.From, func(p netip.Prefix) bool { return p.Contains(path.Peer) }) {
		return nil
	}
	return iface.Unsolicited
}

// consider makes a passive session for a peer that asks for one, if it may. The packet is
// not used, since only the session can authenticate it. The next will be.
func (u *unsolicited) consider(event hal.Event) {
	m := u.manager
	path := m.config.OnCard(*event.Path)
	packet := event.Packet
	policy := u.policyFor(path)
	inherited := m.config.Inherited(path.Interface)
	mustBeSigned := inherited.Auth.Wire().Type != wire.NoAuth
	switch {
	case policy == nil || inherited.Shutdown == config.On:
	case packet.State != wire.Down || packet.Flags.Has(wire.Authenticated) != mustBeSigned:
	case u.deadlines[path] != nil || m.hasSession(path):
	case u.byInterface[path.Interface] >= policy.Limit():
		m.warn("an unsolicited session is refused",
			fmt.Errorf("%v: the interface has its max of %d", path, policy.Limit()))
	default:
		u.add(path)
		u.dropAfter(path, time.Duration(packet.DetectMult)*max(packet.DesiredMinTx, inherited.RX))
	}
}

func (m *Manager) hasSession(path hal.Path) bool {
	p := m.peers[path.Peer]
	return p != nil && slices.ContainsFunc(p.sessions, func(e *entry) bool {
		return e.phase != phaseLeaving && plan.Overlap(e.status.Path, path, m.host)
	})
}

// resume claims the path of a survivor that was unsolicited, if that is still allowed.
func (u *unsolicited) resume(path hal.Path) {
	switch {
	case u.manager.events == nil:
		u.survivors = append(u.survivors, path)
	case u.policyFor(path) != nil && u.deadlines[path] == nil:
		u.add(path)
	}
}

func (u *unsolicited) start() {
	for _, path := range u.survivors {
		u.resume(path)
	}
	u.survivors = nil
}

func (u *unsolicited) add(path hal.Path) {
	entry := &config.Entry{Path: path, Settings: config.Settings{Role: config.Passive}}
	u.claims.put(path, plan.Request{Client: status.Client{Name: "unsolicited"}, Origin: plan.ByPeer, Entry: entry})
	u.deadlines[path] = &alarm{}
	u.byInterface[path.Interface]++
}

func (u *unsolicited) follow(path hal.Path, r status.Report) {
	switch {
	case r.Status.Believed() == wire.Up:
		u.deadlines[path].cancel()
	case r.Status.PeerShutDown() && r.Status.Heard, r.Err != nil:
		u.drop(path)
	case !u.deadlines[path].isSet():
		u.dropAfter(path, r.Status.DetectionTime())
	}
}

func (u *unsolicited) dropAfter(path hal.Path, detection time.Duration) {
	patience := min(max(unsolicitedPatience, detection), unsolicitedCap)
	u.deadlines[path].set(u.manager, patience, func() { u.drop(path) })
}

// dropDisallowed ends the claims that the configuration no longer allows.
func (u *unsolicited) dropDisallowed() {
	for path := range u.deadlines {
		if u.policyFor(path) == nil {
			u.drop(path)
		}
	}
}

func (u *unsolicited) drop(path hal.Path) {
	u.claims.drop(path, 0)
	u.deadlines[path].cancel()
	delete(u.deadlines, path)
	u.byInterface[path.Interface]--
	if u.byInterface[path.Interface] == 0 {
		delete(u.byInterface, path.Interface)
	}
}

// endsInSilence reports whether the session is an unsolicited one that is not Up. Such a
// session says nothing more when it is deleted (RFC 9468 §2).
func (e *entry) endsInSilence() bool {
	return len(e.claims) == 1 && e.claims[0].Origin == plan.ByPeer && e.status.State != wire.Up
}
