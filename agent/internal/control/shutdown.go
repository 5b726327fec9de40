package control

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// SetShutdown implements the RPC.
func (s *Server) SetShutdown(_ context.Context, in *api.SetShutdownRequest) (*api.SetShutdownResponse, error) {
	asked := in.GetSelector().GetPeer()
	name, err := s.change(in.GetSelector(), func(edit *config.Edit, sel selector) (string, error) {
		name, err := s.staticName(edit, sel, asked)
		switch grpcstatus.Code(err) {
		case codes.OK:
			return name, s.setStaticShutdown(edit, name, in.GetShutdown())
		case codes.NotFound, codes.FailedPrecondition:
			return s.setPathShutdown(edit, sel, asked, in.GetShutdown())
		default:
			return "", err
		}
	})
	return &api.SetShutdownResponse{Name: rpc.Text(name)}, err
}

func (s *Server) setStaticShutdown(edit *config.Edit, name string, shutdown bool) error {
	c := edit.Before()
	session := c.Entry(config.Session, name)
	if session == nil {
		return grpcstatus.Errorf(codes.NotFound, "session %q is not in effect", name)
	}
	path := session.Path
	for _, running := range s.selected(selector{name: name}) {
		path = running.Path
	}
	// The path may have been shut down before it had a static session.
	if err := edit.SetShutdownOf(path, 0); err != nil {
		return err
	}
	// Leave nothing behind that would hide a later shutdown in the file.
	inheritsShutdown := c.Profile(session.Profile).Or(c.Inherited(path.Interface)).Shutdown == config.On
	if !shutdown && !inheritsShutdown && !edit.InFile(config.Session, name, "shutdown") {
		return edit.Unset(config.Session, name, "shutdown")
	}
	return edit.Set(config.Session, name, config.Values{"shutdown": strconv.FormatBool(shutdown)})
}

// A drainable is a path that can be shut down. Its session is nil while nobody asks for one.
type drainable struct {
	path    hal.Path
	session *status.Status
}

// setPathShutdown is for a session that is not static, and returns the name of its path.
func (s *Server) setPathShutdown(edit *config.Edit, sel selector, asked string, shutdown bool) (string, error) {
	c := edit.Before()
	found := s.drainables(c, sel)
	names := slices.Sorted(maps.Keys(found))
	if len(names) == 0 {
		return "", notFound(asked)
	}
	if len(names) > 1 {
		return "", ambiguous(asked, names)
	}
	name := names[0]
	path := found[name].path
	session := found[name].session
	switch {
	case shutdown:
		return name, edit.SetShutdownOf(path, config.On)
	case session != nil && session.ShutDownByClients:
		return "", grpcstatus.Errorf(codes.FailedPrecondition,
			"the session with %q is shut down by its clients (%s) or their profile; enable it there first",
			asked, strings.Join(session.ClientNames(), ", "))
	case session != nil && c.Inherited(session.Path.Interface).Shutdown == config.On,
		session == nil && c.ShutdownOf(path) == config.On && c.Inherited(path.Interface).Shutdown == config.On:
		return name, edit.SetShutdownOf(path, config.Off)
	}
	return name, edit.SetShutdownOf(path, 0)
}

// drainables returns, by their names, the paths that a selector picks among those of running
// sessions and of earlier shutdowns.
func (s *Server) drainables(c *config.Config, sel selector) map[string]drainable {
	peer := sel.peer
	if sel.name != "" {
		// A path's name starts with its peer.
		peer, _ = netip.ParseAddr(sel.name[:strings.IndexAny(sel.name+",", "@,")])
	}
	if !peer.IsValid() {
		return nil
	}
	found := map[string]drainable{}
	sessions := s.selected(selector{peer: peer})
	for _, session := range sessions {
		path := lastingPath(session, sessions)
		name := config.PathName(path)
		if session.Name == "" && sel.matchesPath(name, session.Path) {
			found[name] = drainable{path, session}
		}
	}
	for _, earlier := range c.Shutdowns() {
		path := earlier.Path()
		if path.Peer != peer {
			continue
		}
		name := config.PathName(path)
		listed := slices.ContainsFunc(slices.Collect(maps.Values(found)), func(d drainable) bool {
			return config.Overlap(d.path, path)
		})
		if !listed && sel.matchesPath(name, path) {
			found[name] = drainable{path: path}
		}
	}
	return found
}

// lastingPath returns a session's path without what may change while its client is away:
// the interface of a multihop session, and the local address unless only that tells it
// from another of the peer's sessions.
func lastingPath(session *status.Status, ofPeer []*status.Status) hal.Path {
	path := session.Path
	if path.Multihop {
		path.Interface = ""
	}
	open := path
	open.Local = netip.Addr{}
	hasTwin := slices.ContainsFunc(ofPeer, func(other *status.Status) bool {
		return other != session && config.Overlap(open, other.Path)
	})
	if hasTwin {
		return path
	}
	return open
}
