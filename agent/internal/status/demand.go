package status

import (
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
	// NamesLocal and NamesInterface say that a client gave that part of the path. Otherwise it was found.
	NamesLocal, NamesInterface bool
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

// Equal compares all fields.
func (d *Demand) Equal(other *Demand) bool {
	return slices.Equal(d.Clients, other.Clients) && d.NextHop == other.NextHop &&
		d.NamesLocal == other.NamesLocal && d.NamesInterface == other.NamesInterface &&
		slices.Equal(d.Profiles, other.Profiles) && slices.Equal(d.UnknownProfiles, other.UnknownProfiles)
}
