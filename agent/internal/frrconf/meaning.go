package frrconf

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A Meaning is what a Document asks of the agent at one time.
type Meaning struct {
	config.FRR
	// Problems are the peers and profiles that stay shut down, for want of their authentication.
	Problems []error
	// Until is when the lifetime of a key begins or ends, or zero for never.
	Until time.Time
}

// locked stands in for authentication that cannot be had. A profile's shutdown gives way to a
// client without that profile, so there is a key too, which no peer knows.
var locked = sync.OnceValue(func() config.Values {
	return config.Values{"shutdown": "true", "auth-type": "keyed-sha1", config.KeySecret: rand.Text()[:20]}
})

// MeaningAt returns the Document's peers and profiles in our terms.
func (d *Document) MeaningAt(now time.Time) (m Meaning) {
	c := &clock{now: now}
	for _, b := range d.blocks(profile, singleHopPeer, multihopPeer) {
		values := b.values()
		if b.wantsAuth() {
			auth, err := b.auth(d.groups[groupID{kind: key, name: b.lines[keyChain]}], c)
			if err != nil {
				m.Problems = append(m.Problems, fmt.Errorf("FRR's %s wants authentication, and %w", b.title(), err))
				auth = locked()
			}
			maps.Copy(values, auth)
		}
		parse, entries := config.ParseSession, &m.Peers
		if b.kind == profile {
			parse, entries = config.ParseProfile, &m.Profiles
		}
		entry, err := parse(values)
		if err != nil {
			m.Problems = append(m.Problems, fmt.Errorf("FRR's %s is left out: %w", b.title(), err))
			continue
		}
		*entries = append(*entries, entry)
	}
	m.Until = c.nextChange
	return m
}

// Extras are the settings of a session that bfdd shows, and that a session of ours does not have.
type Extras struct {
	Label, KeyChain string
	LogsChanges     bool
}

// ExtrasOf returns those of the peer that a running session serves, if any, and of its profile.
func (d *Document) ExtrasOf(p hal.Path, profileName string) (x Extras) {
	peers := groupID{kind: singleHopPeer, name: p.Peer.String(), vrf: p.VRF}
	if p.Multihop {
		peers.kind = multihopPeer
	}
	for _, b := range slices.Concat(d.groups[peers], d.groups[groupID{kind: profile, name: profileName}]) {
		member := b.id().member
		if member == "" || member == p.Interface || member == p.Local.String() {
			x.Label = cmp.Or(x.Label, b.lines[label])
			x.KeyChain = cmp.Or(x.KeyChain, b.lines[keyChain])
			x.LogsChanges = x.LogsChanges || b.has(logChanges)
		}
	}
	return x
}
