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
	Device                     Device
}

// A Device is the one of this host that stands for a session's port. It is zero if there is none.
type Device struct {
	Name, VRF string
	Carrier   Carrier
}

// Carrier is what a device says of the way to its port.
type Carrier uint8

// Only a carrier that is lost keeps a session Down, so a device that is being made flaps none.
const (
	CarrierAwaited Carrier = iota // the device does not exist, or has yet to work
	CarrierPresent
	CarrierLost
)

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
	return slices.Equal(d.Clients, other.Clients) && d.NextHop == other.NextHop && d.Device == other.Device &&
		d.NamesLocal == other.NamesLocal && d.NamesInterface == other.NamesInterface &&
		slices.Equal(d.Profiles, other.Profiles) && slices.Equal(d.UnknownProfiles, other.UnknownProfiles)
}
