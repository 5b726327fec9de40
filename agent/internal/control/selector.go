package control

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
)

// A selector is an api.Selector that has been checked.
type selector struct {
	name, iface, vrf string
	peer, local      netip.Addr
	otherName        string // of iface, if it is a port or the device that stands for one
}

func parseSelector(in *api.Selector, c *config.Config) (s selector, err error) {
	s.iface = in.GetInterface()
	s.vrf = in.GetVrf()
	// A name may start with an address.
	s.peer, err = netip.ParseAddr(in.GetPeer())
	if err != nil || strings.ContainsAny(in.GetPeer(), "@,") {
		s.peer = netip.Addr{}
		s.name = in.GetPeer()
	}
	if in.GetLocal() != "" {
		s.local, err = netip.ParseAddr(in.GetLocal())
		if err != nil {
			return s, grpcstatus.Errorf(codes.InvalidArgument, "local: %q is not an IPv4 or IPv6 address",
				in.GetLocal())
		}
	}
	if s.peer.Zone() != "" {
		s.iface = s.peer.Zone()
	}
	s.otherName = c.PortOf(s.iface)
	if config.CardOf(s.iface) != "" {
		s.otherName = c.DeviceOf(s.iface)
	}
	s.peer = s.peer.WithZone("").Unmap()
	s.local = s.local.WithZone("").Unmap()
	return s, nil
}

// likelyPeer also finds the peer in the name of a path, which starts with it.
func (s selector) likelyPeer() netip.Addr {
	if s.name == "" {
		return s.peer
	}
	peer, _ := netip.ParseAddr(s.name[:strings.IndexAny(s.name+",", "@,")])
	return peer
}

func (s selector) matches(session *status.Status) bool {
	return s.matchesPath(session.Name, session.Path)
}

func (s selector) matchesPath(name string, p hal.Path) bool {
	return (s.name == "" || s.name == name) && (!s.peer.IsValid() || s.peer == p.Peer) &&
		(s.iface == "" || s.isLink(p.Interface) || s.isLink(p.Member)) &&
		(!s.local.IsValid() || s.local == p.Local) &&
		(s.vrf == "" || s.vrf == p.VRF || s.vrf == "default" && p.VRF == "")
}

func (s selector) isLink(name string) bool { return name == s.iface || name == s.otherName }

func (s *Server) selected(sel selector) []*status.Status {
	sessions := s.manager.View().Sessions
	sessions = slices.DeleteFunc(sessions, func(session *status.Status) bool { return !sel.matches(session) })
	slices.SortFunc(sessions, status.Compare)
	return sessions
}

// An operablePath is one that can be shut down or drained. Its session is nil while nobody asks for one.
type operablePath struct {
	path    hal.Path
	session *status.Status
}

// onePath returns the one path that a selector picks, with its name. It looks among those of the running
// sessions that are eligible, and those of which the operator has said something earlier.
func (s *Server) onePath(
	sel selector, asked string, eligible func(*status.Status) bool, earlier []config.Place,
) (string, operablePath, error) {
	found := map[string]operablePath{}
	for _, session := range s.candidates(sel) {
		path := lastingPath(session, s.selected(selector{peer: session.Path.Peer}))
		name := config.PathName(path)
		if eligible(session) && (sel.matches(session) || sel.matchesPath(name, session.Path)) {
			found[cmp.Or(session.Name, name)] = operablePath{path, session}
		}
	}
	for _, place := range earlier {
		path := place.Path()
		name := config.PathName(path)
		listed := slices.ContainsFunc(slices.Collect(maps.Values(found)), func(other operablePath) bool {
			return config.Overlap(other.path, s.store.Config().OnCard(path))
		})
		if !listed && sel.matchesPath(name, path) {
			found[name] = operablePath{path: path}
		}
	}
	names := slices.Sorted(maps.Keys(found))
	if len(names) == 0 {
		return "", operablePath{}, notFound(asked)
	}
	if len(names) > 1 {
		return "", operablePath{}, ambiguous(asked, names)
	}
	return names[0], found[names[0]], nil
}

// candidates returns the sessions that a selector may pick, by their own names or by those of their paths.
func (s *Server) candidates(sel selector) []*status.Status {
	picked := s.selected(sel)
	if peer := sel.likelyPeer(); len(picked) == 0 && peer.IsValid() {
		return s.selected(selector{peer: peer})
	}
	return picked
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

// named returns the running sessions that a change has found by a selector, given the name that it returned.
func (s *Server) named(sel selector, name string) []*status.Status {
	if static := s.selected(selector{name: name}); name != "" && len(static) > 0 {
		return static
	}
	sel.peer = sel.likelyPeer()
	sel.name = ""
	all := s.selected(sel)
	return slices.DeleteFunc(slices.Clone(all), func(session *status.Status) bool {
		return config.PathName(lastingPath(session, all)) != name && len(all) > 1
	})
}
