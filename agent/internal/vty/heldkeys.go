package vty

import (
	"cmp"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
)

// keyHoldTime is how long a peer or profile keeps its keys after they are taken away. frr-reload.py
// changes a line by deleting it in one run of vtysh, and adding the new one in a later run.
const keyHoldTime = 5 * time.Second

type heldKey struct {
	auth  *config.Auth
	until time.Time // zero while it is configured
}

// heldKeys are those of each profile and peer, by its kind and name.
type heldKeys map[string]heldKey

// apply gives back to a meaning the keys that it has just lost, and returns those to hold from now on.
func (held heldKeys) apply(m *frrconf.Meaning, now time.Time) heldKeys {
	next := heldKeys{}
	hold := func(name string, e *config.Entry, auth *config.Auth) {
		last := held[name]
		if last.until.IsZero() {
			last.until = now.Add(keyHoldTime)
		}
		switch {
		case auth != nil:
			next[name] = heldKey{auth: auth}
		case last.auth != nil && now.Before(last.until):
			e.Auth = last.auth
			next[name] = last
			if m.Until.IsZero() || last.until.Before(m.Until) {
				m.Until = last.until
			}
		}
	}
	profiles := map[string]*config.Auth{}
	for _, e := range m.Profiles {
		profiles[e.Name] = e.Auth
		hold("profile "+e.Name, e, e.Auth)
	}
	for _, e := range m.Peers {
		hold("peer "+e.Name, e, cmp.Or(e.Auth, profiles[e.Profile]))
	}
	return next
}
