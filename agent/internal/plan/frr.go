package plan

import (
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
)

// frrClaims is what FRR's claims on one session say together. In bfdd they are one session: a
// peer's own setting counts for more than a profile, and a profile that a daemon names is the peer's too.
type frrClaims struct {
	present bool
	// peer has the own settings of the configured peer, if there is one.
	peer config.Settings
	// profile is the one that the claims select.
	profile config.Settings
	// shutDown says that the configured peer is, itself or through its profile.
	shutDown bool
	// minTTL is for a session that has none from the operator.
	minTTL uint8
}

func frrClaimsOf(requests []*Request, c *config.Config) (f frrClaims) {
	var all, peers []*Request
	for _, r := range requests {
		switch {
		case r.Origin == FRRPeer:
			peers = append(peers, r)
			f.peer = f.peer.Or(r.Entry.Settings)
		case r.FRRDaemon:
			f.minTTL = max(f.minTTL, r.Entry.MinTTL) // from its count of hops
		case r.Origin != ByHandover: // which may stand in for a daemon
			continue
		}
		all = append(all, r)
	}
	f.present = len(all) > 0
	f.profile = c.Profile(leadingProfile(all, c))
	for _, r := range peers {
		f.shutDown = f.shutDown || f.askedBy(r, c).Shutdown == config.On
	}
	if f.present && len(peers) == len(all) {
		f.minTTL = config.FRRStock.MinTTL
	}
	return f
}

// askedBy returns what any claim on the session asks for, itself or through a profile.
func (f frrClaims) askedBy(r *Request, c *config.Config) config.Settings {
	own := r.Entry.Settings
	profile := c.Profile(r.Entry.Profile)
	switch {
	case r.FRRDaemon:
		own.MinTTL = 0
		own = f.peer.Or(own)
	case r.Entry.Profile != "":
	case r.Origin == FRRPeer:
		profile = f.profile
	case r.Origin == Static: // which may be a peer that was imported
		p := f.profile
		profile = config.Settings{TX: p.TX, RX: p.RX, Multiplier: p.Multiplier, MinTTL: p.MinTTL}
	}
	return own.Or(profile)
}

// auth returns the keys of a session that has others, or none, from elsewhere. What FRR wants
// authenticated never runs in the clear, also while FRR is stopped and other clients keep the session.
func (f frrClaims) auth(others *config.Auth, path hal.Path, c *config.Config) *config.Auth {
	if others.Signs() || c.FRR == nil {
		return others
	}
	for _, wanted := range []*config.Auth{f.peer.Auth, f.profile.Auth, c.RestingAuth(path)} {
		if wanted.Signs() {
			return wanted
		}
	}
	return others
}
