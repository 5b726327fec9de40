// Package plan works out which sessions the claims on one peer call for, and with which settings.
//
// It is a pure function of what the claims request, of the configuration, and of the host. The
// sessions that run have a say in one way only: no client may move one, and so flap it.
package plan

import (
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A Running is a session that exists, and is not being deleted.
type Running struct {
	Status   *status.Status
	Settings *Settings
	Requests []*Request // that it serves
}

// A Group is the requests that share one session.
type Group struct {
	// Path has each part that one of the requests names. The HAL finds the others.
	Path     hal.Path
	Requests []*Request
	// Keeps is the running session that can go on serving them, or nil if one has to be made.
	Keeps *Running
	// Restless says that the HAL keeps finding another interface for the path. It is for Merge.
	Restless bool
}

// For returns one group for each session that ought to run. Unless askedHost is set, that stays
// right however the host changes.
func For(requests []*Request, running []*Running, host Chassis) (groups []*Group, askedHost bool) {
	watched := &watchedHost{Host: host}
	for _, r := range requests {
		r.resolveAs(host.resolve(r.Entry.Path, running, watched))
	}
	groups = groupRequests(requests, running, watched)
	matchSessions(groups, running, host)
	return groups, watched.asked
}
