// Package heldkeys lets an agent program a survivor whose keys only the backend knows.
//
// A survivor names its type of authentication, and no keys. A session that is
// programmed like that keeps the keys that it has. So an agent can say a signed goodbye
// for a session that its configuration no longer has.
package heldkeys

import "github.com/bfd-agent/bfd-agent/hal/wire"

// Withhold returns a as a survivor shows it.
func Withhold(a wire.Auth) wire.Auth { return wire.Auth{Type: a.Type} }

// Withheld reports whether a stands for keys that are held elsewhere.
func Withheld(a wire.Auth) bool { return a.Type != wire.NoAuth && len(a.Keys) == 0 }

// Resolve returns held if asked stands for it, and else asked.
func Resolve(asked, held wire.Auth) wire.Auth {
	if Withheld(asked) && asked.Type == held.Type {
		return held
	}
	return asked
}
