package control

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
)

// maxNamed is how many routes and rules a reply names for one fate.
const maxNamed = 10

// A follower is a route or a rule of one session.
type follower struct {
	text      string
	installed bool
	reason    string
	policy    config.AdminDownPolicy
}

// followers are those of one path.
type followers struct {
	all []follower
	// lastHops are the prefixes that have no next hop installed but by that path.
	lastHops []string
}

func (s *Server) followersOf(ctx context.Context, path hal.Path) (f followers, err error) {
	type destination struct {
		prefix netip.Prefix
		table  uint32
	}
	var byPath []destination
	hasOther := map[destination]bool{}
	err = s.tracker.Report(ctx, func(routes []track.RouteReport, rules []track.RuleReport) error {
		for _, r := range routes {
			d := destination{r.Route.Prefix, r.Table}
			follows := config.Overlap(r.Session, path)
			if follows {
				f.all = append(f.all, follower{"route " + r.Route.String(), r.Installed, r.Reason, r.Route.OnAdminDown})
			}
			if r.Installed && follows {
				byPath = append(byPath, d)
			}
			hasOther[d] = hasOther[d] || r.Installed && !follows
		}
		for _, r := range rules {
			if config.Overlap(r.Session, path) {
				rule := r.Configured
				f.all = append(f.all, follower{"rule " + rule.String(), r.Installed, r.Reason, rule.OnAdminDown})
			}
		}
		return nil
	})
	for _, d := range byPath {
		if !hasOther[d] {
			f.lastHops = append(f.lastHops, d.prefix.String())
		}
	}
	f.lastHops = slices.Compact(f.lastHops)
	return f, err
}

// listed returns a line for each of the first few texts, and one that counts the rest.
func listed(fate string, texts []string) (lines []string) {
	for _, text := range texts[:min(len(texts), maxNamed)] {
		lines = append(lines, fate+": "+text)
	}
	if len(texts) > maxNamed {
		lines = append(lines, fmt.Sprintf("%s: %d more, as bfdctl show routes has them", fate, len(texts)-maxNamed))
	}
	return lines
}

// otherUsers returns the clients of a session that send traffic by its path, other than our routes and rules.
func otherUsers(session *status.Status) []string {
	if session == nil {
		return nil
	}
	return slices.DeleteFunc(session.ClientNames(), func(name string) bool {
		return slices.Contains([]string{"static", "route", "rule", "hook", "unsolicited"}, name)
	})
}

// SetDrain implements the RPC.
func (s *Server) SetDrain(ctx context.Context, in *operatorapi.SetDrainRequest) (*operatorapi.SetDrainResponse, error) {
	event := "undrain"
	if in.GetDrain() {
		event = "drain"
	}
	var target operablePath
	var before followers
	name, err := s.change(ctx, event, in.GetSelector(), func(edit *config.Edit, sel selector) (name string, err error) {
		every := func(*status.Status) bool { return true }
		name, target, err = s.onePath(sel, in.GetSelector().GetPeer(), every, edit.Before().Drains())
		if err != nil {
			return "", err
		}
		before, err = s.followersOf(ctx, target.path)
		if err == nil && in.GetDrain() {
			err = checkDrain(target.path, name, before, in.GetForce())
		}
		if err != nil {
			return "", err
		}
		return name, edit.SetDrain(target.path, in.GetDrain())
	})
	if err != nil {
		return nil, err
	}
	after, err := s.followersOf(ctx, target.path)
	if err != nil {
		return nil, rpc.Status(err)
	}
	notes := whatMoved(before, after, in.GetDrain())
	if others := otherUsers(target.session); len(others) > 0 && in.GetDrain() {
		notes = append(notes, "Traffic of "+strings.Join(others, ", ")+" stays on the link: drain it there.")
	}
	return &operatorapi.SetDrainResponse{Name: rpc.Text(name), Notes: toTexts(notes)}, nil
}

func checkDrain(path hal.Path, name string, f followers, force bool) error {
	switch {
	case path.Member != "":
		return grpcstatus.Errorf(codes.FailedPrecondition,
			"%q is micro-BFD, which no route or rule follows; take the member out of its LAG", rpc.Text(name))
	case len(f.lastHops) > 0 && !force:
		prefixes := strings.Join(f.lastHops[:min(len(f.lastHops), maxNamed)], ", ")
		if len(f.lastHops) > maxNamed {
			prefixes += fmt.Sprintf(" and %d more", len(f.lastHops)-maxNamed)
		}
		return grpcstatus.Errorf(codes.FailedPrecondition,
			"%q is our last next hop for %s; give --force to drain it all the same", rpc.Text(name), prefixes)
	}
	return nil
}

func whatMoved(before, after followers, drain bool) []string {
	wasInstalled := map[string]bool{}
	for _, f := range before.all {
		wasInstalled[f.text] = f.installed
	}
	var withdrawn, installed, absent []string
	for _, f := range after.all {
		switch {
		case wasInstalled[f.text] && !f.installed:
			withdrawn = append(withdrawn, f.text)
		case !wasInstalled[f.text] && f.installed:
			installed = append(installed, f.text)
		case !f.installed && !drain:
			absent = append(absent, f.text+", since "+f.reason)
		}
	}
	notes := slices.Concat(listed("withdrawn", withdrawn), listed("installed", installed),
		listed("not installed", absent))
	switch {
	case len(after.all) == 0:
		return []string{"No route or rule follows it, so nothing has moved."}
	case len(notes) == 0:
		return []string{"Nothing has moved."}
	}
	return notes
}
