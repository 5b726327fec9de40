package control

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

// SetShutdown implements the RPC.
func (s *Server) SetShutdown(ctx context.Context, in *api.SetShutdownRequest) (*api.SetShutdownResponse, error) {
	asked := in.GetSelector().GetPeer()
	event := "enable"
	if in.GetShutdown() {
		event = "shutdown"
	}
	response := &api.SetShutdownResponse{}
	name, err := s.change(ctx, event, in.GetSelector(), func(edit *config.Edit, sel selector) (string, error) {
		name, err := s.setShutdown(edit, sel, asked, in.GetShutdown())
		if err == nil && in.GetShutdown() {
			response.Notes, err = s.whatStays(ctx, s.named(sel, name), name)
		}
		return name, err
	})
	response.Name = rpc.Text(name)
	return response, err
}

func (s *Server) setShutdown(edit *config.Edit, sel selector, asked string, shutdown bool) (string, error) {
	name, err := s.staticName(edit, sel, asked)
	switch grpcstatus.Code(err) {
	case codes.OK:
		return name, s.setStaticShutdown(edit, name, shutdown)
	case codes.NotFound, codes.FailedPrecondition:
		return s.setPathShutdown(edit, sel, asked, shutdown)
	default:
		return "", err
	}
}

// whatStays says what will go on using the paths of sessions once they are shut down.
func (s *Server) whatStays(ctx context.Context, sessions []*status.Status, name string) ([]string, error) {
	var stay, leave []string
	var others []string
	for _, session := range sessions {
		f, err := s.followersOf(ctx, session.Path)
		if err != nil {
			return nil, err
		}
		for _, one := range f.all {
			switch {
			case !one.installed:
			case one.policy == config.Withdraw:
				leave = append(leave, one.text)
			default:
				stay = append(stay, one.text)
			}
		}
		others = append(others, otherUsers(session)...)
	}
	notes := slices.Concat(listed("withdrawn", leave), listed("stays", stay))
	if len(stay) > 0 {
		notes = append(notes, "A shutdown is no failure, so traffic stays on the link. To move it: bfdctl drain "+name)
	}
	if len(others) > 0 {
		notes = append(notes, "Traffic of "+strings.Join(slices.Compact(others), ", ")+
			" stays on the link, and nothing watches it now.")
	}
	return toTexts(notes), nil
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

// setPathShutdown is for a session that is not static, and returns the name of its path.
func (s *Server) setPathShutdown(edit *config.Edit, sel selector, asked string, shutdown bool) (string, error) {
	c := edit.Before()
	var earlier []config.Place
	for _, shutdown := range c.Shutdowns() {
		earlier = append(earlier, shutdown.Place)
	}
	isDynamic := func(session *status.Status) bool { return session.Name == "" }
	name, found, err := s.onePath(sel, asked, isDynamic, earlier)
	if err != nil {
		return "", err
	}
	path := found.path
	session := found.session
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
