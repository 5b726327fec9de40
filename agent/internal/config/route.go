package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A Route is one next hop of a static route.
type Route struct {
	// Prefix and Via are zero while they depend on a gateway that is not known. Via is also zero
	// for a route by its Interface alone.
	Prefix      netip.Prefix
	Via         netip.Addr
	Interface   string
	VRF         string
	Table       uint32 // zero for the main table, or that of the VRF
	Metric      uint32
	Weight      uint16
	Source      netip.Addr
	OnLink      bool
	BFD         Switch
	OnAdminDown AdminDownPolicy
	OnStop      StopPolicy
	Target

	// DHCP says that Via is the gateway of another program's default route; see WithGateways.
	DHCP bool
	// anyFamily is set for the prefix default.
	anyFamily bool
	// takesNoVia is set for a route that has found its session by its interface.
	takesNoVia bool

	line int
	// written is the route as the file has it, if it takes anything from a session or from the host.
	written *Route
}

const (
	wordDefault = "default"
	wordDHCP    = "dhcp"
	// DefaultIPv6Metric is what the kernel makes of the metric 0.
	DefaultIPv6Metric = 1024
)

var routeFields = slices.Concat(fields[Route]{
	newField("prefix", "", prefix(), func(r *Route) *netip.Prefix { return &r.Prefix }).
		orWord(wordDefault, func(r *Route) *bool { return &r.anyFamily }),
	newField("via", "", address(), func(r *Route) *netip.Addr { return &r.Via }).
		orWord(wordDHCP, func(r *Route) *bool { return &r.DHCP }),
	newField("interface", "", port(), func(r *Route) *string { return &r.Interface }),
	newField("vrf", "", device(), func(r *Route) *string { return &r.VRF }),
	newField("table", "", table(), func(r *Route) *uint32 { return &r.Table }),
	newField("metric", "", number[uint32](0, math.MaxUint32), func(r *Route) *uint32 { return &r.Metric }),
	newField("weight", "", number[uint16](1, 256), func(r *Route) *uint16 { return &r.Weight }),
	newField("src", "", address(), func(r *Route) *netip.Addr { return &r.Source }),
	newField("onlink", "", boolean(), func(r *Route) *bool { return &r.OnLink }),
	newField("bfd", "", toggle(), func(r *Route) *Switch { return &r.BFD }),
	newField("on-admin-down", "", adminDownPolicy, func(r *Route) *AdminDownPolicy { return &r.OnAdminDown }),
	newField("on-stop", "", stopPolicy, func(r *Route) *StopPolicy { return &r.OnStop }),
}, liftFields(targetFields, func(r *Route) *Target { return &r.Target },
	"session", "hold-down", "local", "tx", "rx", "multiplier", "profile"))

// PrefixText returns the prefix, or the word default while its family is not known.
func (r *Route) PrefixText() string {
	if !r.Prefix.IsValid() {
		return wordDefault
	}
	return r.Prefix.String()
}

// ViaText returns the gateway, the word dhcp while that is not known, or nothing if there is none.
func (r *Route) ViaText() string {
	switch {
	case r.Via.IsValid():
		return r.Via.String()
	case r.DHCP:
		return wordDHCP
	}
	return ""
}

// String words the route as ip route does.
func (r *Route) String() string {
	text := r.PrefixText() + word("via", r.ViaText()) + word("dev", r.Interface) + word("vrf", r.VRF)
	if r.Metric == DefaultIPv6Metric && r.Prefix.Addr().Is6() {
		return text + word("table", r.Table)
	}
	return text + word("table", r.Table) + word("metric", r.Metric)
}

// word returns a space, a key and its value, or nothing if that is not set.
func word[V string | uint32 | netip.Prefix](key string, value V) string {
	var unset V
	if value == unset {
		return ""
	}
	return fmt.Sprintf(" %s %v", key, value)
}

// hopText names the next hop in a message.
func (r *Route) hopText() string {
	if r.Interface == "" || r.ViaText() == "" {
		return r.ViaText() + r.Interface
	}
	return r.ViaText() + "@" + r.Interface
}

// AwaitsGateway reports whether the route cannot be used until its gateway is known.
func (r *Route) AwaitsGateway() bool { return r.DHCP && !r.Via.IsValid() }

func (r *Route) finish(c *Config) []error {
	r.Interface = c.DeviceOf(r.Interface)
	if r.Session == "" && r.ViaText() == "" && r.BFD != Off && !r.asksForSession() {
		r.Session = c.onlySessionOn(r.Interface)
		r.takesNoVia = true
	}
	if r.Session != "" || r.DHCP {
		r.written = new(*r)
	}
	if r.Via.Zone() != "" {
		r.Via = r.Via.WithZone(c.DeviceOf(r.Via.Zone()))
	}
	if err := cmp.Or(r.checkKeys(), takeZone(&r.Via, &r.Interface)); err != nil {
		return []error{err}
	}
	r.OnAdminDown = cmp.Or(r.OnAdminDown, Probe)
	r.Source = r.Source.WithZone("")
	if r.VRF == "default" {
		r.VRF = ""
	}
	if errs := r.findSession(c); len(errs) > 0 {
		return errs
	}
	r.findFamily()
	if err := r.checkHop(); err != nil {
		return []error{err}
	}
	return nil
}

// onlySessionOn returns the name of the static session on an interface, unless it has none or several.
func (c *Config) onlySessionOn(iface string) (name string) {
	for _, s := range c.Sessions {
		switch {
		case iface == "" || c.DeviceOf(s.Path.Interface) != iface:
		case name != "":
			return ""
		default:
			name = s.Name
		}
	}
	return name
}

func (r *Route) checkKeys() error {
	hasTimers := r.HoldDown != 0 || r.Request.Settings != Settings{} || r.Request.Profile != ""
	switch {
	case !r.Prefix.IsValid() && !r.anyFamily:
		return errors.New("a route needs a prefix")
	case r.BFD == Off && r.OnAdminDown != 0:
		return errors.New("a route with bfd: false has no session, and so takes no on-admin-down")
	case r.BFD == Off && (r.Session != "" || hasTimers):
		return errors.New("a route with bfd: false takes no session or timers")
	case r.DHCP && r.Interface == "":
		return errors.New("via: dhcp needs the interface whose default route has the gateway")
	}
	return nil
}

// findSession makes the route's Request, and takes from a session that it names what it leaves out.
func (r *Route) findSession(c *Config) []error {
	path := &r.Request.Path
	switch {
	case r.BFD == Off:
		return nil
	case r.Session != "":
		errs := r.resolve(c)
		if len(errs) > 0 || r.ViaText() != "" || path.Multihop {
			return errs
		}
		return r.takeHopFrom(*path, c)
	case r.Via.IsValid():
		path.Peer = r.Via
		path.Interface = r.Interface
		path.VRF = r.VRF
		return r.resolve(c)
	}
	return r.checkProfile(c)
}

// takeHopFrom sends a route without via the way of its single-hop session.
func (r *Route) takeHopFrom(session hal.Path, c *Config) []error {
	session.Interface = c.DeviceOf(session.Interface)
	if CardOf(session.Interface) != "" && r.Interface != "" {
		return nil // nothing says how that device and the port are related
	}
	byDHCP := c.sessions[r.Session].DHCP
	if r.Interface != "" && session.Interface != "" && r.Interface != session.Interface {
		return []error{fmt.Errorf("the route's interface is %s, and its session's %s; give via too",
			r.Interface, session.Interface)}
	}
	ofOtherFamily := r.Prefix.IsValid() && r.Prefix.Addr().Is4() != session.Peer.Is4()
	peerIsUnfit := r.Interface != "" && session.Peer.Is4() && r.Prefix.Addr().Is6()
	switch {
	case r.takesNoVia:
	case byDHCP && (session.Peer.IsUnspecified() || ofOtherFamily):
		r.DHCP = true
	case peerIsUnfit:
	default:
		r.Via = session.Peer
	}
	r.Interface = cmp.Or(r.Interface, session.Interface)
	r.VRF = cmp.Or(r.VRF, session.VRF)
	return nil
}

// findFamily settles what depends on the route's address family, once that is known.
func (r *Route) findFamily() {
	hint := r.Via
	if r.ViaText() == "" {
		hint = r.Request.Path.Peer
	}
	if r.anyFamily && hint.IsValid() {
		r.Prefix = netip.PrefixFrom(hint, 0).Masked()
	}
	if r.Metric == 0 && r.Prefix.Addr().Is6() {
		r.Metric = DefaultIPv6Metric
	}
}

func (r *Route) checkHop() error {
	byInterface := r.ViaText() == ""
	switch {
	case CardOf(r.Interface) != "":
		return errUntied(r.Interface)
	case byInterface && r.Interface == "":
		return errors.New("a route needs via, its next hop, or for a tunnel an interface")
	case byInterface && !r.Tracked() && r.BFD != Off:
		return errors.New("a route with only an interface needs the session to follow, or bfd: false")
	case byInterface && !r.Prefix.IsValid():
		return errors.New(`prefix: default takes its family from via or a session; write 0.0.0.0/0 or "::/0"`)
	case byInterface && r.OnLink:
		return errors.New("onlink needs via")
	case r.Via.Is4() && r.Prefix.Addr().Is6():
		return fmt.Errorf("prefix %v and next hop %v are of different address families; "+
			"only an IPv4 prefix can have a next hop of the other", r.Prefix, r.Via)
	case r.Via.Is6() && r.Via.IsLinkLocalUnicast() && r.Interface == "":
		return errors.New("a link-local next hop needs an interface")
	case r.Source.IsValid() && r.Prefix.IsValid() && r.Source.Is4() != r.Prefix.Addr().Is4():
		return fmt.Errorf("prefix %v and src %v are of different address families", r.Prefix, r.Source)
	}
	return nil
}

// A destination is what the next hops of one kernel route have in common.
type destination struct {
	prefix        netip.Prefix
	vrf           string
	table, metric uint32
}

// A routeTable gathers next hops, and refuses those that do not fit together.
type routeTable map[destination][]*Route

func (t routeTable) add(r *Route) error {
	key := destination{r.Prefix, r.VRF, r.Table, r.Metric}
	for _, other := range t[key] {
		if err := r.checkBeside(other); err != nil {
			return fmt.Errorf("the route to %s via %s %w on line %d", r.PrefixText(), r.hopText(), err, other.line)
		}
	}
	if len(t[key]) == maxNextHops {
		return fmt.Errorf("%s has more next hops than the limit of %d", r.PrefixText(), maxNextHops)
	}
	t[key] = append(t[key], r)
	return nil
}

// checkBeside returns why two next hops cannot be in one route, as the middle of a sentence.
func (r *Route) checkBeside(other *Route) error {
	twoSources := r.Source.Is4() && other.Source.Is4() && r.Source != other.Source
	switch {
	case r.ViaText() == other.ViaText() && r.Interface == other.Interface:
		return errors.New("is repeated; it is also")
	case twoSources:
		return errors.New("needs a metric of its own, since an IPv4 route has one src, and another is")
	case r.Prefix.Addr().Is6() && (r.ViaText() == "" || other.ViaText() == ""):
		return errors.New("needs a metric of its own: IPv6 shares traffic only between gateways, so not with the route")
	}
	return nil
}

// enter finishes a route and, if it is valid, adds it to a table.
func (r *Route) enter(c *Config, table routeTable) []error {
	if errs := r.finish(c); len(errs) > 0 {
		return errs
	}
	if err := table.add(r); err != nil {
		return []error{err}
	}
	return nil
}
