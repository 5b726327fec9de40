// Package os9 turns Dell Networking OS 9's running-config into our configuration.
// It has no state.
package os9

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// A Note names a line that was not carried over, or only in part. One about the
// whole capture has line zero.
type Note struct {
	Line         int
	Text, Reason string
}

func (n Note) String() string {
	if n.Line == 0 {
		return " " + n.Reason
	}
	return fmt.Sprintf("%d: %.200s: %.200s", n.Line, n.Text, n.Reason)
}

// Import converts a capture of show running-config. Each of renames is OS9=LINUX or OS9=CARD/NAME.
// The YAML that it returns is a valid configuration, once it has those cards.
func Import(capture []byte, renames []string) (yaml []byte, notes []Note, err error) {
	names, err := parseRenames(renames)
	if err != nil {
		return nil, nil, err
	}
	c, err := parse(capture)
	if err != nil {
		return nil, nil, err
	}
	if !c.recognized {
		return nil, nil, errors.New("this is not the output of OS9's show running-config: it has none of its commands")
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if c.portsByName[name] == nil &&
			!slices.ContainsFunc(c.routes, func(r staticRoute) bool { return r.port == name }) {
			return nil, nil, fmt.Errorf("--rename: the capture has no interface that the rule would call %s", name)
		}
	}
	w := &writer{switchConfig: c, names: names, seen: map[string]bool{}, subnets: map[subnet]*port{}}
	yaml = w.write()
	slices.SortStableFunc(c.notes, func(a, b Note) int { return cmp.Compare(a.Line, b.Line) })
	if _, err := config.Parse("the result", slices.Concat(yaml, []byte(w.cardsSection()))); err != nil {
		return nil, c.notes, fmt.Errorf("the capture does not make a valid configuration: %w", err)
	}
	return yaml, c.notes, nil
}

type subnet struct {
	prefix netip.Prefix
	vrf    string
}

type writer struct {
	*switchConfig
	names   map[string]string
	seen    map[string]bool // sessions and next hops
	subnets map[subnet]*port
}

func (w *writer) write() []byte {
	var interfaces, sessions, routes []string
	for _, p := range w.ports {
		for _, address := range p.addresses {
			w.subnets[subnet{address.Masked(), p.vrf}] = p
		}
		interfaces = append(interfaces, w.iface(p)...)
	}
	for _, name := range slices.Sorted(maps.Keys(w.names)) {
		if w.portsByName[name] == nil { // only a route names it
			interfaces = append(interfaces, w.iface(&port{name: name})...)
		}
	}
	for _, n := range slices.Concat(w.neighbors, w.bgpSessions()) {
		sessions = append(sessions, w.session(n)...)
	}
	for _, cover := range w.coverages {
		if cover.list != "" && len(w.lists[cover.list]) == 0 {
			w.note(cover.source, "the prefix list is empty or not in the capture, so it covers no route")
		}
	}
	for _, r := range w.routes {
		session, route := w.route(r)
		sessions = append(sessions, session...)
		routes = append(routes, route...)
	}
	out := "# Imported from Dell OS9.\n"
	if w.global != on && len(sessions)+len(routes) > 0 {
		out += "# The capture has no global \"bfd enable\", so the switch was not running these.\n"
	}
	interval, known := defaultInterval(w.model)
	if known {
		out += fmt.Sprintf("# The defaults are those of the %s.\n", w.model)
	} else {
		out += "# Check the defaults: " + assumption(w.model) + ".\n"
		w.note(source{}, assumption(w.model))
	}
	out += fmt.Sprintf("defaults: {tx: %v, rx: %[1]v, multiplier: 3, role: active}\n", interval)
	for i, items := range [][]string{interfaces, sessions, routes} {
		if len(items) > 0 {
			out += []string{"interfaces", "sessions", "routes"}[i] + ":\n" + strings.Join(items, "")
		}
	}
	return []byte(out + w.askForCards())
}

func (w *writer) iface(p *port) []string {
	if p.timers == (timers{}) && !p.disabled && w.portOf(p.name) == "" {
		return nil
	}
	names := []string{"name", w.name(p.name), "port", w.portOf(p.name)}
	return []string{item(slices.Concat(names, p.timers.pairs(), []string{"shutdown", when(p.disabled, "true")}))}
}

// portFacing returns the interface whose subnet holds an address, or nil.
func (w *writer) portFacing(address netip.Addr, vrf string) *port {
	for bits := address.BitLen(); bits > 0; bits-- {
		if p := w.subnets[subnet{netip.PrefixFrom(address, bits).Masked(), vrf}]; p != nil {
			return p
		}
	}
	return nil
}

// path returns the keys that place a session or a next hop, or why they cannot.
func (w *writer) path(address netip.Addr, iface, vrf string, t timers) (pairs []string, err error) {
	if p := w.portFacing(address, vrf); iface == "" && p != nil {
		iface = p.name
	}
	if p := w.portsByName[iface]; p != nil {
		vrf = cmp.Or(vrf, p.vrf)
	}
	pairs = slices.Concat([]string{"interface", w.name(iface), "vrf", vrf}, t.pairs())
	values := config.Values{"peer": address.String()}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			values[pair[0]] = pair[1]
		}
	}
	_, err = config.ParseSession(values)
	return pairs, err
}

// remember notes an identity, and reports whether no earlier line had it.
func (w *writer) remember(identity ...string) bool {
	key := strings.Join(identity, " ")
	first := !w.seen[key]
	w.seen[key] = true
	return first
}

func (w *writer) session(n neighbor) []string {
	pairs, err := w.path(n.address, cmp.Or(n.port, &port{}).name, n.vrf, n.timers)
	if n.multihop {
		pairs = append(pairs, "multihop", "true", "local", when(n.local.IsValid(), n.local.String()))
	}
	if err != nil {
		w.note(n.source, err.Error())
		return nil
	}
	isFirst := w.remember(n.address.String(), pairs[1], pairs[3])
	if isFirst {
		return []string{item(append([]string{"peer", n.address.String()}, pairs...))}
	}
	if n.timers != (timers{}) {
		w.note(n.source, "an earlier line has made this session, and its timers stand")
	}
	return nil
}

// route converts a static route that BFD covers. A route has no role, so a
// passive one brings a static session too.
func (w *writer) route(r staticRoute) (session, route []string) {
	i := slices.IndexFunc(w.coverages, func(c coverage) bool {
		return c.ipv6 == r.prefix.Addr().Is6() && c.vrf == r.vrf && (c.list == "" || permits(w.lists[c.list], r.prefix))
	})
	if i < 0 {
		if slices.ContainsFunc(w.coverages, func(c coverage) bool {
			return c.ipv6 == r.prefix.Addr().Is6() && c.vrf == r.vrf
		}) {
			w.note(r.source, "the prefix list leaves this route out of BFD")
		}
		return nil, nil
	}
	t := w.coverages[i].timers
	// The switch installs such a route, though it has no session.
	through := cmp.Or(w.portsByName[r.port], w.portFacing(r.via, r.vrf), &port{})
	unwatched := through.disabled || w.global == off
	if unwatched {
		t = timers{}
	}
	passive := t.role == "passive"
	t.role = ""
	pairs, err := w.path(r.via, r.port, r.vrf, t)
	if problem := r.problemWith(err); problem != "" {
		w.note(r.source, problem)
		return nil, nil
	}
	isFirst := w.remember(r.prefix.String(), r.via.String(), pairs[1], pairs[3], strconv.Itoa(r.distance))
	if !isFirst {
		return nil, nil
	}
	if passive {
		session = w.passiveSession(r.via, pairs)
	}
	// The default distance is 1, and every route needs one to keep their order.
	metric := strconv.Itoa(max(r.distance, 1))
	own := []string{"prefix", r.prefix.String(), "via", r.via.String(), "metric", metric}
	return session, []string{item(slices.Concat(own, pairs, []string{"bfd", when(unwatched, "false")}))}
}

// problemWith returns why a route cannot be carried over, given the error of its path, or "".
func (r staticRoute) problemWith(pathErr error) string {
	switch {
	case r.problem != "":
		return r.problem
	case !r.via.IsValid() || r.via.Is4() != r.prefix.Addr().Is4():
		return "it has no next hop to run BFD with"
	case pathErr != nil:
		return pathErr.Error()
	}
	return ""
}

func (w *writer) passiveSession(peer netip.Addr, pairs []string) []string {
	isFirst := w.remember(peer.String(), pairs[1], pairs[3])
	if !isFirst {
		return nil
	}
	return []string{item(slices.Concat([]string{"peer", peer.String()}, pairs, []string{"role", "passive"}))}
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func (t timers) pairs() []string {
	return []string{
		"tx", when(t.tx != 0, strconv.Itoa(t.tx)+"ms"), "rx", when(t.rx != 0, strconv.Itoa(t.rx)+"ms"),
		"multiplier", when(t.multiplier != 0, strconv.Itoa(t.multiplier)), "role", t.role,
	}
}

// item writes keys and values as an item of a list, without the empty values.
func item(pairs []string) string {
	var fields []string
	for pair := range slices.Chunk(pairs, 2) {
		value := pair[1]
		if strings.EqualFold(value, "null") || strings.ContainsFunc(value, func(r rune) bool {
			return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789./-_", r)
		}) || strings.HasPrefix(value, "-") {
			value = strconv.Quote(value)
		}
		if value != "" {
			fields = append(fields, pair[0]+": "+value)
		}
	}
	return "  - {" + strings.Join(fields, ", ") + "}\n"
}
