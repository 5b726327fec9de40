package manager

import (
	"cmp"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A Demand says who wants a session, and what they select for it. It never changes, and
// sessions share one where they can.
type Demand struct {
	Clients []Client
	// Profiles are those that the clients select, and UnknownProfiles the names that none has.
	Profiles, UnknownProfiles []string
	// NextHop, unless zero, is where a multihop session sends whatever the routes say.
	NextHop hal.NextHop
}

// A Client is one user of a session.
type Client struct {
	Name string
	// Protocol is an identity of openconfig-policy-types, such as BGP, or empty.
	Protocol string
}

// ClientNames lists the clients, each name once.
func (d *Demand) ClientNames() []string {
	names := make([]string, len(d.Clients))
	for i, c := range d.Clients {
		names[i] = c.Name
	}
	return slices.Compact(names)
}

func (d *Demand) equal(other *Demand) bool {
	return slices.Equal(d.Clients, other.Clients) && d.NextHop == other.NextHop &&
		slices.Equal(d.Profiles, other.Profiles) && slices.Equal(d.UnknownProfiles, other.UnknownProfiles)
}

// demandOf returns the Demand of a session's claims. That is mostly the same as the last session's.
func (m *Manager) demandOf(claims []*claim) *Demand {
	d := Demand{Clients: clientsOf(claims), NextHop: m.config.NextHopOf(staticName(claims))}
	d.Profiles, d.UnknownProfiles = selectedProfiles(claims, m.config)
	if !d.equal(m.lastDemand) {
		m.lastDemand = new(d)
	}
	return m.lastDemand
}

func clientsOf(claims []*claim) []Client {
	clients := make([]Client, len(claims))
	for i, c := range claims {
		clients[i] = c.Client
	}
	slices.SortFunc(clients, func(a, b Client) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Protocol, b.Protocol))
	})
	return slices.Compact(clients)
}
