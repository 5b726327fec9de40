package track

import (
	"cmp"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A gate is what is known of one claim, which any number of routes and rules follow.
type gate struct {
	gateState
	name string // of its session, if that is static
	// vouch tells the manager that the claim's path was found in use.
	vouch func()
}

// gateState is the part of a report that routes and rules act on.
type gateState struct {
	verdict, standing status.Verdict
	path              hal.Path // with the parts that were found
	device            status.Device
	nextHop           hal.NextHop // of its location
	fault             hal.Fault
	drained           bool
}

// note takes in a report, and tells whether that is a change.
func (g *gate) note(r status.Report, c *config.Config) bool {
	state := gateState{
		verdict: r.Verdict, standing: r.Standing, path: r.Status.Path, device: r.Status.Device,
		nextHop: r.Status.Location.NextHop, fault: r.Status.Location.Fault, drained: c.Drained(r.Status.Path),
	}
	g.name = r.Status.Name
	changed := state != g.gateState
	g.gateState = state
	return changed
}

// link returns the name of the interface of this host that the session tests.
func (g *gate) link() string { return cmp.Or(g.device.Name, g.path.Interface) }

// addressLost reports whether the session has nothing to send from. What the kernel has
// removed along with the address is not put back meanwhile.
func (g *gate) addressLost() bool {
	return g.fault == hal.NoAddress || g.fault == hal.NoRoute && !g.path.Multihop
}

// A decision is whether a route or rule belongs in the kernel.
type decision uint8

const (
	asIs decision = iota // nothing is known yet, so a restart withdraws nothing
	in
	out
)

// wants tells whether it is to be there, given whether it is now.
func (d decision) wants(present bool) bool { return d == in || d == asIs && present }

// decide judges a route or rule that follows the gate. Probe is asked only while the session is shut down.
func (g *gate) decide(present bool, policy config.AdminDownPolicy, probe func() decision) decision {
	switch {
	case g.drained, g.verdict == status.Failed, !present && g.addressLost():
		return out
	case g.verdict == status.Usable:
		return in
	case g.verdict == status.Undecided:
		return asIs
	}

	// AdminDown says nothing about the path, so it puts back nothing that had failed, and
	// installs nothing that never worked. A route has no hello of its own to tell it more
	// (RFC 5882 §3.2), unless it probes its next hop.
	if present && g.standing == status.Undecided {
		g.standing = status.Usable // since whoever put it into the kernel had seen it work
		g.vouch()
	}
	switch {
	case g.standing != status.Usable || policy == config.Withdraw:
		return out
	case policy == config.Keep:
		return in
	}
	return probe()
}
