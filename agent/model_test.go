package agent

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
)

// This file is the model: what a user may expect of each gateway, worked out from the
// manual alone. It shares no logic with the agent. walk_test.go compares the two.

// A spelling is one way to name a gateway's path in a static session.
type spelling int

const (
	noSession spelling = iota
	peerOnly
	withInterface
	withSecondAddress
	withDiscriminator
	wrongInterface
	wrongAddress
	wrongVRF
	spellings
)

func (s spelling) wrong() bool { return s >= wrongInterface }

// A routeKind is one way to give the shared route a next hop through a gateway.
type routeKind int

const (
	noRoute routeKind = iota
	byVia
	byViaAndInterface
	bySession // if there is a sound one in the file, and else byVia
	withoutBFD
	routeKinds
)

// wants is what the configuration and the clients ask of one gateway.
type wants struct {
	static    spelling
	shutdown  bool // of a sound static session
	atRunTime bool // the static session is not in the file
	route     routeKind
	rule      bool
	policy    string
	holdDown  bool
	client    bool // a program asks for the session too
}

func (w wants) followed() bool { return w.route != noRoute && w.route != withoutBFD || w.rule }

// sound reports whether something claims the gateway's real path.
func (w wants) sound() bool {
	return w.followed() || w.client || w.static != noSession && !w.static.wrong()
}

// A maybe is a fact about the past. The model loses track of those where the manual
// promises nothing, as when an edit may have replaced the session that knew them.
type maybe int

const (
	no maybe = iota
	yes
	unsure
)

// A gateway is the model of one.
type gateway struct {
	n int
	wants
	simtest.Condition
	// toldShutDown says that AdminDown is the last that we heard from it.
	toldShutDown maybe
	// worked says that its path was usable when it was last usable or failed.
	worked maybe
}

func (g *gateway) reachable() bool { return g.Passes() && !g.Refused }

// verdicts returns the verdicts that the claims on the gateway's path may have by now.
func (g *gateway) verdicts() []status.Verdict {
	switch {
	case g.shutdown || g.toldShutDown == yes:
		return []status.Verdict{status.ShutDown}
	case g.toldShutDown == unsure:
		return []status.Verdict{status.ShutDown, status.Failed}
	case g.reachable() && !g.ShutDown:
		return []status.Verdict{status.Usable}
	}
	return []status.Verdict{status.Failed}
}

// settle works out what the agent has learned, once it has had time to.
func (g *gateway) settle() {
	switch {
	case !g.sound():
		g.forget()
		return
	case g.reachable() && !g.ShutDown:
		g.toldShutDown = no
	case g.reachable() && !g.Silent:
		g.toldShutDown = yes
	}
	verdicts := g.verdicts()
	switch {
	case len(verdicts) > 1 && g.worked == yes:
		g.worked = unsure
	case len(verdicts) > 1:
	case verdicts[0] == status.Usable:
		g.worked = yes
	case verdicts[0] == status.Failed:
		g.worked = no
	}
}

func (g *gateway) forget() {
	g.toldShutDown = no
	g.worked = no
}

// doubt is for when the gateway's session may have been replaced by a new one.
func (g *gateway) doubt() {
	if g.toldShutDown == yes {
		g.toldShutDown = unsure
	}
	if g.worked == yes {
		g.worked = unsure
	}
}

// carries tells whether a route or rule that follows the gateway belongs in the kernel.
func (g *gateway) carries() maybe {
	verdicts := g.verdicts()
	switch {
	case verdicts[0] == status.Usable:
		return yes
	case verdicts[0] == status.Failed || g.policy == "withdraw" || g.policy == "probe" && !g.Passes():
		return no
	case len(verdicts) > 1 && g.worked == yes:
		return unsure
	}
	return g.worked
}

// hop tells whether the shared route goes through the gateway.
func (g *gateway) hop() maybe {
	switch {
	case g.route == noRoute || g.Disabled:
		return no
	case g.NoAddress && (g.route == withoutBFD || g.carries() != no):
		return unsure // Linux keeps a dead next hop, and takes no new one
	case g.route == withoutBFD:
		return yes
	}
	return g.carries()
}

// sessions returns how many there may be with the gateway.
func (g *gateway) sessions() (least, most int) {
	if g.sound() {
		most++
	}
	if g.static.wrong() {
		most++
	}
	// With no address to say otherwise, a claim takes the static session's word for its path.
	if g.NoAddress {
		return min(most, 1), most
	}
	return most, most
}

var (
	sharedPrefix  = netip.MustParsePrefix("203.0.113.0/24")
	sharedPrefix6 = netip.MustParsePrefix("2001:db8::/32")
)

// namesSession reports whether the gateway's route follows its static session by name.
func (g *gateway) namesSession() bool {
	return g.route == bySession && g.static != noSession && !g.atRunTime && !g.static.wrong()
}

// hop6 is hop for the IPv6 route. The gateways have no BFD in that family, so it goes only
// through those whose next hop needs no session of its own.
func (g *gateway) hop6() maybe {
	if g.namesSession() || g.route == withoutBFD {
		return g.hop()
	}
	return no
}

// mayMove reports whether all that is wanted of the gateway would follow it to another link.
func (g *gateway) mayMove() bool {
	return g.static <= peerOnly && g.route != byViaAndInterface && g.route != withoutBFD && !g.client
}

func (g *gateway) sessionName() string { return fmt.Sprint("s", g.n) }

// sessionValues returns the keys and values of the gateway's static session.
func (g *gateway) sessionValues() map[string]string {
	values := map[string]string{"peer": simtest.Peer(g.n).String()}
	if g.static != peerOnly {
		values["interface"] = simtest.Name(g.n)
	}
	if g.shutdown {
		values["shutdown"] = "true"
	}
	switch g.static {
	case withSecondAddress:
		values["local"] = simtest.Secondary(g.n).String()
	case withDiscriminator:
		values["local-discriminator"] = fmt.Sprint(1 + g.n)
	case wrongInterface:
		values["interface"] = fmt.Sprint("eht", g.n)
	case wrongAddress:
		values["local"] = fmt.Sprintf("10.0.%d.99", g.n)
	case wrongVRF:
		values["vrf"] = "red"
	default:
	}
	return values
}

// fileOf returns the configuration file that asks for what the gateways want.
func fileOf(gateways []*gateway) string {
	var sessions, routes, rules []string
	for _, g := range gateways {
		inFile := g.static != noSession && !g.atRunTime
		if inFile {
			pairs := []string{"name: " + g.sessionName()}
			for key, value := range g.sessionValues() {
				pairs = append(pairs, key+": "+value)
			}
			slices.Sort(pairs)
			sessions = append(sessions, "{"+strings.Join(pairs, ", ")+"}")
		}
		terms := ", on-admin-down: " + g.policy
		if g.holdDown {
			terms += ", hold-down: " + holdDown.String()
		}
		route := fmt.Sprintf("{prefix: %v, via: %v", sharedPrefix, simtest.Peer(g.n))
		route6 := fmt.Sprintf("{prefix: '%v', via: '%v'", sharedPrefix6, simtest.Peer6(g.n))
		switch {
		case g.route == noRoute:
		case g.route == withoutBFD:
			rest := ", interface: " + simtest.Name(g.n) + ", bfd: false}"
			routes = append(routes, route+rest, route6+rest)
		case g.route == byViaAndInterface:
			routes = append(routes, route+", interface: "+simtest.Name(g.n)+terms+"}")
		case g.namesSession():
			rest := ", session: " + g.sessionName() + terms + "}"
			routes = append(routes, route+rest, route6+rest)
		default:
			routes = append(routes, route+terms+"}")
		}
		if g.rule {
			rule := fmt.Sprintf("{priority: 100, table: %d, peer: %v", 10+g.n, simtest.Peer(g.n))
			rules = append(rules, rule+terms+"}")
		}
	}
	list := func(items []string) string { return "[" + strings.Join(items, ",\n  ") + "]\n" }
	return "sessions: " + list(sessions) + "routes: " + list(routes) + "rules: " + list(rules)
}
