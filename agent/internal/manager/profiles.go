package manager

import (
	"cmp"
	"hash/fnv"
	"log/slog"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// leadingProfile returns the profile that gives a session the settings that cannot be
// merged, such as its keys, or "" if the claims select none. One with keys comes first, so
// that no client takes another's authentication away.
func leadingProfile(claims []*claim, c *config.Config) string {
	known, _ := selectedProfiles(claims, c)
	if len(known) == 0 {
		return ""
	}
	signs := func(name string) bool { return len(c.Profile(name).Auth.Wire().Keys) > 0 }
	return slices.MinFunc(known, func(a, b string) int {
		return cmp.Or(firstIf(signs(a), signs(b)), cmp.Compare(a, b))
	})
}

// selectedProfiles returns the names that claims select, in order.
func selectedProfiles(claims []*claim, c *config.Config) (known, unknown []string) {
	for _, claim := range claims {
		name := claim.Entry.Profile
		switch {
		case name == "":
		case c.Entry(config.Profile, name) != nil:
			known = append(known, name)
		default:
			unknown = append(unknown, name)
		}
	}
	slices.Sort(known)
	slices.Sort(unknown)
	return slices.Compact(known), slices.Compact(unknown)
}

// logUnknownProfiles logs each name that is unknown in a session's next demand, and was not before.
func (m *Manager) logUnknownProfiles(s *Status, next *Demand) {
	for _, name := range next.UnknownProfiles {
		if !slices.Contains(s.UnknownProfiles, name) {
			m.logSession(slog.LevelWarn, "unknown profile: the session runs on the defaults until it is under profiles",
				s, slog.String("profile", name))
		}
	}
}

// A profileID stands for a profile's name in a memo, which has no room for the name.
// Zero is no profile.
type profileID uint64

func profileIDOf(name string) profileID {
	if name == "" {
		return 0
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(name)) // it never fails
	return profileID(hash.Sum64())
}

// nameIn returns the name of the profile, or "" if the configuration has none such.
func (id profileID) nameIn(c *config.Config) string {
	if id == 0 {
		return ""
	}
	for _, profile := range c.Profiles {
		if profileIDOf(profile.Name) == id {
			return profile.Name
		}
	}
	return ""
}
