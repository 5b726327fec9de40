package control

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/hal"
)

// AddSession implements the RPC.
func (s *Server) AddSession(ctx context.Context, in *api.AddSessionRequest) (*api.AddSessionResponse, error) {
	session, err := config.ParseStatic(in.GetSettings())
	if err != nil {
		return nil, rpc.Status(err)
	}
	record := newAction(ctx, "add", session.Name, session.Path)
	record.Items = slices.Sorted(maps.Keys(in.GetSettings())) // and no values, which may be secrets
	err = s.store.Change(func(edit *config.Edit) error {
		if edit.Before().Entry(config.Session, session.Name) != nil {
			return status.Errorf(codes.AlreadyExists, "there is already a session %q", session.Name)
		}
		return edit.Replace(config.Session, session.Name, in.GetSettings())
	})
	if err != nil {
		return nil, rpc.Status(err)
	}
	s.parts.Journal.Add(record)
	return &api.AddSessionResponse{Name: session.Name}, nil
}

// DeleteSession implements the RPC.
func (s *Server) DeleteSession(ctx context.Context, in *api.DeleteSessionRequest) (*api.DeleteSessionResponse, error) {
	name, err := s.change(ctx, "delete", in.GetSelector(), func(edit *config.Edit, sel selector) (string, error) {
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

// change makes a change, and records it as an event.
func (s *Server) change(ctx context.Context, event string, in *api.Selector, change sessionChange) (string, error) {
	sel, err := parseSelector(in, s.store.Config())
	if err != nil {
		return "", err
	}
	if in.GetPeer() == "" {
		return "", status.Error(codes.InvalidArgument, "a peer or a session's name is needed")
	}
	var name string
	var record *journal.Record
	err = s.store.Change(func(edit *config.Edit) (err error) {
		name, err = change(edit, sel)
		about := hal.Path{Peer: sel.likelyPeer(), Interface: sel.iface}
		if sessions := s.named(sel, name); len(sessions) > 0 {
			about = sessions[0].Path
		}
		record = newAction(ctx, event, name, about)
		return err
	})
	if err != nil {
		return "", rpc.Status(err)
	}
	s.parts.Journal.Add(record)
	return name, nil
}

// newAction returns the record of what the caller begins to do to a session.
func newAction(ctx context.Context, event, name string, path hal.Path) *journal.Record {
	record := journal.NewAction(time.Now(), rpc.Who(ctx), event, event+" "+name)
	return record.About(path, config.GivenName(name, path.Peer.String()))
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
