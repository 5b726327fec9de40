package control

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

// AddSession implements the RPC.
func (s *Server) AddSession(_ context.Context, in *api.AddSessionRequest) (*api.AddSessionResponse, error) {
	session, err := config.ParseSession(in.GetSettings())
	if err != nil {
		return nil, rpc.Status(err)
	}
	err = s.store.Change(func(edit *config.Edit) error {
		if edit.Before().Entry(config.Session, session.Name) != nil {
			return status.Errorf(codes.AlreadyExists, "there is already a session %q", session.Name)
		}
		return edit.Replace(config.Session, session.Name, in.GetSettings())
	})
	return &api.AddSessionResponse{Name: session.Name}, rpc.Status(err)
}

// DeleteSession implements the RPC.
func (s *Server) DeleteSession(_ context.Context, in *api.DeleteSessionRequest) (*api.DeleteSessionResponse, error) {
	name, err := s.change(in.GetSelector(), func(edit *config.Edit, sel selector) (string, error) {
		name, err := s.staticName(edit, sel, in.GetSelector().GetPeer())
		if err != nil {
			return "", err
		}
		return name, edit.Delete(config.Session, name)
	})
	return &api.DeleteSessionResponse{Name: name}, err
}

// A sessionChange edits the one session that a selector picks, and returns its name.
type sessionChange func(*config.Edit, selector) (string, error)

func (s *Server) change(in *api.Selector, change sessionChange) (name string, err error) {
	sel, err := parseSelector(in)
	if err != nil {
		return "", err
	}
	if in.GetPeer() == "" {
		return "", status.Error(codes.InvalidArgument, "a peer or a session's name is needed")
	}
	err = s.store.Change(func(edit *config.Edit) (err error) {
		name, err = change(edit, sel)
		return err
	})
	return name, rpc.Status(err)
}

// staticName fails with NotFound or FailedPrecondition if no static session matches.
func (s *Server) staticName(edit *config.Edit, sel selector, asked string) (string, error) {
	// A session's name may be an address.
	narrowed := sel.iface != "" || sel.vrf != "" || sel.local.IsValid()
	if (sel.name != "" || !narrowed) && slices.Contains(edit.Names(config.Session), asked) {
		return asked, nil
	}
	var names, clients []string
	for _, session := range s.selected(sel) {
		clients = session.ClientNames()
		if session.Name != "" {
			names = append(names, session.Name)
		}
	}
	// A LAG without members has no running session.
	for _, e := range edit.Before().Sessions {
		if sel.matchesPath(e.Name, e.Path) {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)
	switch {
	case len(names) == 1:
		return names[0], nil
	case len(names) > 1:
		return "", ambiguous(asked, names)
	case len(clients) > 0:
		return "", status.Errorf(codes.FailedPrecondition,
			"the session with %q is not static: it belongs to %s", asked, strings.Join(clients, ", "))
	}
	return "", notFound(asked)
}

func ambiguous(asked string, names []string) error {
	return status.Errorf(codes.InvalidArgument,
		"%q matches %d sessions; give --interface, --local, --vrf or one of the names %s",
		asked, len(names), rpc.Text(strings.Join(names[:min(len(names), 5)], " ")))
}

func notFound(asked string) error {
	return status.Errorf(codes.NotFound, "there is no session with %q", asked)
}
