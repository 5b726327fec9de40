package gnmi

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

// Set implements the RPC as one transaction on the store: deletes, then
// replaces, then updates.
func (s *Server) Set(ctx context.Context, in *gpb.SetRequest) (*gpb.SetResponse, error) {
	if len(in.GetUnionReplace()) > 0 {
		return nil, status.Error(codes.Unimplemented, "union_replace is unsupported; use replace")
	}
	if len(in.GetExtension()) > 0 {
		return nil, errExtension
	}
	response := &gpb.SetResponse{Prefix: in.GetPrefix()}
	began := time.Now()
	var paths []string // and no values, which may be secrets
	err := s.store.Change(func(edit *config.Edit) error {
		perform := func(op gpb.UpdateResult_Operation, path *gpb.Path, v *gpb.TypedValue) error {
			response.Response = append(response.Response, &gpb.UpdateResult{Path: path, Op: op})
			p, err := parsePattern(in.GetPrefix(), path)
			if err != nil {
				return err
			}
			paths = append(paths, strings.ToLower(op.String())+" "+p.String())
			if op == gpb.UpdateResult_DELETE {
				err = s.delete(edit, p)
			} else {
				err = s.write(edit, p, v, op == gpb.UpdateResult_REPLACE)
			}
			if _, coded := status.FromError(err); !coded {
				err = fmt.Errorf("%v: %w", p, err)
			}
			return err
		}
		for _, path := range in.GetDelete() {
			if err := perform(gpb.UpdateResult_DELETE, path, nil); err != nil {
				return err
			}
		}
		for i, u := range slices.Concat(in.GetReplace(), in.GetUpdate()) {
			op := gpb.UpdateResult_UPDATE
			if i < len(in.GetReplace()) {
				op = gpb.UpdateResult_REPLACE
			}
			if err := perform(op, u.GetPath(), u.GetVal()); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, rpc.Status(err)
	}
	s.record(journal.NewAction(began, rpc.Who(ctx), "set", "gNMI Set of "+config.Count(len(paths), "path"), paths...))
	response.Timestamp = time.Now().UnixNano()
	return response, nil
}

// writable returns the configured leaves at or below a path.
func (s *Server) writable(p pattern) (selection, error) {
	sel, err := s.selectLeaves(p)
	if status.Code(err) == codes.Unimplemented {
		return nil, status.Error(codes.NotFound, status.Convert(err).Message())
	}
	if err != nil {
		return nil, err
	}
	sel = sel.filter(func(l *leaf) bool { return l.class == configured })
	if !sel.has(func(*leaf) bool { return true }) {
		return nil, status.Errorf(codes.InvalidArgument, "path %v is read-only", p)
	}
	return sel, nil
}

// wholeEntry reports whether picks, of one table, stand for all of an entry's
// settings: whether their path ends at or above its config container.
func wholeEntry(picks []pick) bool {
	p := picks[0]
	return p.depth < len(p.steps) && p.steps[len(p.table.steps)].name == "config"
}

// names returns the entries that picks cover.
func names(edit *config.Edit, picks []pick) []string {
	if picks[0].keyed[0] {
		return picks[0].keys[:1]
	}
	return edit.Names(picks[0].table.kind)
}

func (s *Server) delete(edit *config.Edit, p pattern) error {
	sel, err := s.writable(p)
	if status.Code(err) == codes.NotFound {
		return nil
	}
	for _, picks := range sel {
		if len(picks) == 0 {
			continue
		}
		var keys []string
		for _, pick := range picks {
			if pick.binding != &echoesKey {
				keys = append(keys, pick.binding.Key)
			}
		}
		for _, name := range names(edit, picks) {
			if kind := picks[0].table.kind; wholeEntry(picks) {
				err = edit.Delete(kind, name)
			} else {
				err = edit.Unset(kind, name, keys...)
			}
			if err != nil {
				return err
			}
		}
	}
	return err
}

func (s *Server) write(edit *config.Edit, p pattern, v *gpb.TypedValue, replace bool) error {
	sel, err := s.writable(p)
	if err != nil {
		return err
	}
	given, err := s.parsePayload(p, v)
	if err != nil {
		return err
	}
	for _, picks := range sel {
		if len(picks) == 0 {
			continue
		}
		kind := picks[0].table.kind
		replacing := replace && wholeEntry(picks)
		for _, name := range names(edit, picks) {
			if _, kept := given[kind][name]; replacing && !kept {
				if err := edit.Delete(kind, name); err != nil {
					return err
				}
			}
		}
		for _, name := range slices.Sorted(maps.Keys(given[kind])) {
			if replacing {
				err = edit.Replace(kind, name, given[kind][name])
			} else {
				err = edit.Set(kind, name, given[kind][name])
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
