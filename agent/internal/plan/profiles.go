package plan

import (
	"cmp"
	"slices"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// leadingProfile returns the profile that gives a session the settings that cannot be
// merged, such as its keys, or "" if the claims select none. One with keys comes first, so
// that no client takes another's authentication away.
func leadingProfile(requests []*Request, c *config.Config) string {
	known, _ := selectedProfiles(requests, c)
	if len(known) == 0 {
		return ""
	}
	signs := func(name string) bool { return c.Profile(name).Auth.Signs() }
	return slices.MinFunc(known, func(a, b string) int {
		return cmp.Or(FirstIf(signs(a), signs(b)), cmp.Compare(a, b))
	})
}

// selectedProfiles returns the names that claims select, in order.
func selectedProfiles(requests []*Request, c *config.Config) (known, unknown []string) {
	for _, request := range requests {
		name := request.Entry.Profile
		switch {
		case name == "":
		case c.HasProfile(name):
			known = append(known, name)
		default:
			unknown = append(unknown, name)
		}
	}
	slices.Sort(known)
	slices.Sort(unknown)
	return slices.Compact(known), slices.Compact(unknown)
}
