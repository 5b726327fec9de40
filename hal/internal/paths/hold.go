package paths

import (
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A session holds the source and the interface that were found for it while its
// peer relies on them: while it is Up, and for holdTime into a handshake (Init)
// or a goodbye (AdminDown). Those two states can last for ever, so they need the
// limit. A session that holds nothing is resolved from the host alone, and so
// moves only when the host changes.
const holdTime = 5 * time.Second

func after(d time.Duration) pace.Instant { return pace.Now() + pace.Instant(d) }

// holds reports whether the session keeps what was found for it.
func (e *Entry) holds() bool {
	return e.state == wire.Up || e.holdUntil != 0
}

// changeState starts or ends the limited hold of a session that has left state from.
func (e *Entry) changeState(from wire.State) {
	to := e.state
	e.holdUntil = 0
	if to == wire.Init && from != wire.Up || to == wire.AdminDown && from >= wire.Init {
		e.holdUntil = after(holdTime)
	}
}

// held returns the part of route that the next resolution starts from.
func (e *Entry) held(route Route) Route {
	if e.holds() {
		return route
	}
	return route.withoutFound()
}

// carryOver returns what still applies of route after a session was changed.
func carryOver(route Route, old, s Addressing) Route {
	was := old.Path
	was.Local = s.Path.Local
	was.Interface = s.Path.Interface
	if was != s.Path {
		return route.withoutFound()
	}
	if old.NextHop != s.NextHop {
		route.FoundLink = 0
	} else if old.Path.Interface != "" {
		route.FoundLink = route.Link // in case it is no longer named
	}
	return route
}

// expireHoldLocked resolves a session afresh once its limited hold is over.
func (t *Table) expireHoldLocked(e *Entry) {
	if e.holdUntil != 0 && pace.Now() >= e.holdUntil {
		e.holdUntil = 0
		t.refreshLocked(e)
	}
}
