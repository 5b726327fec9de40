package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
)

// This file is how paths are stored, compared and named.

// A Place is a path as the run-time layer stores it. What it leaves open matches any, as in Overlap.
type Place struct {
	Peer      netip.Addr `json:"peer"`
	Local     netip.Addr `json:"local,omitzero"`
	Interface string     `json:"interface,omitempty"`
	VRF       string     `json:"vrf,omitempty"`
	Multihop  bool       `json:"multihop,omitempty"`
}

func placeOf(path hal.Path) Place {
	return Place{Peer: path.Peer, Local: path.Local, Interface: path.Interface, VRF: path.VRF, Multihop: path.Multihop}
}

// Path returns the path.
func (p Place) Path() hal.Path {
	return hal.Path{Peer: p.Peer, Local: p.Local, Interface: p.Interface, VRF: p.VRF, Multihop: p.Multihop}
}

// Overlap reports whether two paths can be the same one, given that an interface
// or local address that is left out matches any.
func Overlap(a, b hal.Path) bool {
	switch {
	case a.Peer != b.Peer || a.Multihop != b.Multihop || a.Member != b.Member:
		return false
	case a.Local.IsValid() && b.Local.IsValid() && a.Local != b.Local:
		return false
	case a.Interface != "" && b.Interface != "":
		return a.Interface == b.Interface
	}
	return a.VRF == b.VRF
}

// PathName returns the name of a session that has no other. Stored changes refer to it, so
// its form is fixed for good.
func PathName(p hal.Path) string {
	name := p.Peer.String()
	if p.Peer.IsUnspecified() {
		name = wordDHCP
	}
	if p.Interface != "" {
		name += "@" + p.Interface
	}
	if p.Multihop {
		name += ",multihop"
	}
	if p.Local.IsValid() {
		name += ",from:" + p.Local.String()
	}
	if p.VRF != "" {
		name += ",vrf:" + p.VRF
	}
	return name
}

// GivenName returns the name of a session with a peer, or "" if that is only its default name.
func GivenName(name, peer string) string {
	rest, startsWithPeer := strings.CutPrefix(name, peer)
	if startsWithPeer && (rest == "" || rest[0] == '@' || rest[0] == ',') {
		return ""
	}
	return name
}

// placed is a Place, or something that embeds one.
type placed interface{ Path() hal.Path }

func validatePlaces[P placed](section string, all []P) error {
	if slices.ContainsFunc(all, func(p P) bool { return !p.Path().Peer.IsValid() }) {
		return fmt.Errorf("an entry of %s has no peer", section)
	}
	return nil
}

func indexByPeer[P placed](all []P) map[netip.Addr][]P {
	index := map[netip.Addr][]P{}
	for _, p := range all {
		index[p.Path().Peer] = append(index[p.Path().Peer], p)
	}
	return index
}
