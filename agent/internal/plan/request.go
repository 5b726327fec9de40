package plan

import (
	"cmp"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// Origin is where a claim comes from.
type Origin uint8

// The origins.
const (
	// Dynamic claims are made by other programs. After a handover their sessions
	// wait for them to return.
	Dynamic Origin = iota
	// Static claims are sessions of the configuration. They speak for the operator.
	Static
	// Follower claims are the configuration's routes, rules and hooks.
	Follower
	// FRRPeer claims are the peers that are configured in FRR's shell.
	FRRPeer

	ByPeer     // a peer asked for an unsolicited session
	ByHandover // it stands in for the dynamic clients of an earlier agent
)

// HandoverClient is the name of the client in a claim ByHandover.
const HandoverClient = "handover"

// A Request is what one claim asks for.
type Request struct {
	Client status.Client
	Origin Origin
	// FRRDaemon marks a Dynamic claim that came through zebra.
	FRRDaemon bool
	// Entry has the path and the settings. What it leaves unset is left to others.
	Entry *config.Entry
	// HoldDown is how long the session must stay Up after a failure before it is
	// Usable for this claim.
	HoldDown time.Duration

	resolved *hal.Path // Entry's, as For last found it to be known; nil if that is the same
}

// Equal compares what two requests ask for.
func (r Request) Equal(other Request) bool {
	sameEntry := *r.Entry == *other.Entry
	other.Entry = r.Entry
	other.resolved = r.resolved
	return sameEntry && r == other
}

func (r *Request) path() hal.Path { return *cmp.Or(r.resolved, &r.Entry.Path) }

func (r *Request) resolveAs(path hal.Path) {
	r.resolved = nil
	if path != r.Entry.Path {
		r.resolved = new(path)
	}
}

// Hold returns the request's hold-down.
func (r *Request) Hold() status.Hold {
	return status.Hold{For: r.HoldDown, OfFollower: r.Origin == Follower}
}

// DemandOf returns who wants a group's session.
func DemandOf(g *Group, c *config.Config, host Chassis) status.Demand {
	requests := g.Requests
	d := status.Demand{Clients: clientsOf(requests), NextHop: c.NextHopOf(staticName(requests))}
	d.Device = host.DeviceOf(g.Path.Link())
	d.NextHop.Interface = realName(d.NextHop.Interface, host)
	d.Profiles, d.UnknownProfiles = selectedProfiles(requests, c)
	for _, r := range requests {
		d.NamesLocal = d.NamesLocal || r.Entry.Path.Local.IsValid()
		d.NamesInterface = d.NamesInterface || r.Entry.Path.Interface != ""
	}
	return d
}

func clientsOf(requests []*Request) []status.Client {
	clients := make([]status.Client, len(requests))
	for i, c := range requests {
		clients[i] = c.Client
	}
	slices.SortFunc(clients, func(a, b status.Client) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Protocol, b.Protocol))
	})
	return slices.Compact(clients)
}

func staticName(requests []*Request) string {
	for _, c := range requests {
		if c.Origin == Static {
			return c.Entry.Name
		}
	}
	return ""
}
