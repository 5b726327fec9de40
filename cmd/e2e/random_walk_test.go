package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var (
	walkSeed  = flag.Uint64("walk.seed", 1, "the seed of TestARandomWalk and of TestBFDDAndTheAgentAgree")
	walkSteps = flag.Int("walk.steps", 20, "how many steps TestARandomWalk takes")
)

const farPrefix6 = "2001:db8:9::/48"

// A walkGateway is one of three routers that run FRR, with what the walk has done to it.
type walkGateway struct {
	frr
	n     int
	cable *lab.Cable

	cut, linkDown, noAddress bool
	peerShutDown, shutDown   bool
	session                  string // the keys of its static session in the file, if it has one
	added                    bool   // it has a static session that was added at run time
	policy                   string
	rival                    bool // another program has routes with our prefixes and metrics by its link

	// toldShutDown says that AdminDown is the last that the agent heard from it, and worked
	// that its path was usable when it was last usable or failed.
	toldShutDown, worked bool
}

func (g *walkGateway) link() string    { return fmt.Sprint("gw", g.n) }
func (g *walkGateway) address() string { return fmt.Sprintf("10.0.%d.2", g.n) }
func (g *walkGateway) source() string  { return fmt.Sprintf("10.0.%d.1", g.n) }
func (g *walkGateway) passes() bool    { return !g.cut && !g.linkDown && !g.noAddress }

// verdict returns what the agent ought to make of the gateway by now.
func (g *walkGateway) verdict() api.Verdict {
	if g.passes() && !g.peerShutDown {
		g.toldShutDown = false
	}
	switch {
	case g.shutDown || g.toldShutDown:
		return api.Verdict_VERDICT_SHUT_DOWN
	case g.passes():
		g.worked = true
		return api.Verdict_VERDICT_USABLE
	}
	g.worked = false
	return api.Verdict_VERDICT_FAILED
}

func (g *walkGateway) carries() bool {
	if g.verdict() == api.Verdict_VERDICT_SHUT_DOWN && g.policy == "withdraw" {
		return false
	}
	return g.worked && g.passes()
}

// A walk takes random steps with three gateways of one ECMP route.
type walk struct {
	*rig
	random   *rand.Rand
	agent    daemon
	gateways []*walkGateway
}

// TestARandomWalk is the model test's walk on the real kernel. make soak runs it for longer.
func TestARandomWalk(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		w := &walk{rig: r, random: rand.New(rand.NewPCG(*walkSeed, uint64(len(r.hal))))}
		for n := range 3 {
			host := labtest.Host(r)
			g := &walkGateway{n: n, policy: "probe"}
			g.cable = labtest.Cable(r, r.near, host, g.link())
			r.must(r.near.AddAddresses(g.link(), g.source()+"/24"), host.AddAddresses(g.link(), g.address()+"/24"))
			g.frr = r.frr(host)
			g.start("bfdd", "bfd\n peer "+g.source()+" interface "+g.link()+"\n"+frrTimers)
			w.gateways = append(w.gateways, g)
		}
		w.agent = r.agent(w.file())
		w.settle()
		for i := 0; i < *walkSteps && !r.Failed(); i++ {
			g := w.gateways[w.random.IntN(3)]
			others := w.hopsOtherThan(g)
			changes := r.monitorRoutes()
			r.Logf("step %d of seed %d, gateway %d: %s", i, *walkSeed, g.n, w.step(g))
			w.settle()
			w.expectKept(others, changes())
		}
		w.agent.stop(syscall.SIGTERM)
		w.expectRivals()
		r.expectClean(r.near)
	})
}

func (w *walk) file() string {
	var sessions, routes string
	for _, g := range w.gateways {
		if g.session != "" {
			sessions += fmt.Sprintf("  - {peer: %s, %s, shutdown: %v}\n", g.address(), g.session, g.shutDown)
		}
		routes += fmt.Sprintf("  - {prefix: %s, via: %s, on-admin-down: %s}\n", farPrefix, g.address(), g.policy)
		routes += fmt.Sprintf("  - {prefix: '%s', via: 'fe80::%d%%%s', bfd: false}\n", farPrefix6, 1+g.n, g.link())
	}
	return timers + "orphan-timeout: 3s\nsessions:\n" + sessions + "routes:\n" + routes
}

// step does one thing to a gateway or to the agent, and says what.
func (w *walk) step(g *walkGateway) string {
	switch w.random.IntN(13) {
	case 0, 1:
		return w.edit(g)
	case 2:
		return w.changeAtRunTime(g)
	case 3:
		w.agent.stop(syscall.SIGUSR2)
		w.agent.start()
		return "handover"
	case 4:
		w.awaitSaved()
		w.agent.stop(syscall.SIGKILL)
		time.Sleep(time.Duration(w.random.IntN(3)) * 2 * time.Second)
		what := w.setCut(g, !g.cut)
		time.Sleep(time.Duration(w.random.Int64N(int64(2 * detection))))
		w.agent.start()
		return "crash, " + what
	case 5, 6:
		return w.meddle(g)
	case 7:
		return w.move(g)
	}
	return w.disturb(g)
}

// meddle has another program add, replace or delete routes with our prefixes and metrics.
func (w *walk) meddle(g *walkGateway) string {
	if g.linkDown || g.noAddress {
		return w.disturb(g)
	}
	verb := "del"
	if !g.rival {
		verb = []string{"prepend", "append", "replace"}[w.random.IntN(3)]
	}
	if verb == "replace" {
		w.dropRivals(w.gateways...) // which would be left to chance
	}
	w.run(w.near, g.rivalCommands(verb)...)
	g.rival = !g.rival
	return "another program's " + verb
}

func (g *walkGateway) rivalCommands(verb string) []string {
	return []string{
		fmt.Sprintf("ip route %s %s via 10.0.%d.77 proto static", verb, farPrefix, g.n),
		fmt.Sprintf("ip -6 route %s %s via fe80::77 dev %s proto static", verb, farPrefix6, g.link()),
	}
}

// dropRivals deletes the other program's routes by gateways' links, before the kernel would.
func (w *walk) dropRivals(gateways ...*walkGateway) {
	for _, g := range gateways {
		if g.rival {
			w.run(w.near, g.rivalCommands("del")...)
		}
		g.rival = false
	}
}

// move takes a gateway's subnet to another link, which also leads to the gateway, and back.
func (w *walk) move(g *walkGateway) string {
	if g.session != "" || g.added || g.verdict() != api.Verdict_VERDICT_USABLE {
		return w.disturb(g)
	}
	w.dropRivals(g)
	w.run(w.near, "ip link add spare link "+g.link()+" up type macvlan")
	for _, links := range [][2]string{{g.link(), "spare"}, {"spare", g.link()}} {
		w.run(w.near, "ip address add "+g.source()+"/24 dev "+links[1],
			"ip address del "+g.source()+"/24 dev "+links[0])
		w.run(g.Host, "ip neigh flush all")
		w.awaitOutputOf("ip route show proto 181", "via "+g.address()+" dev "+links[1])
		w.agent.awaitThat(g.address(), "on "+links[1],
			func(s *api.Session) bool { return s.GetInterface() == links[1] })
	}
	w.run(w.near, "ip link del spare")
	return "move"
}

// awaitSaved waits out the moment between a peer's AdminDown, or its return, and the agent's
// noting that in its state directory.
func (w *walk) awaitSaved() {
	for _, g := range w.gateways {
		noted := regexp.MustCompile(`"peer":"` + g.address() + `"[^}]*"peer_shut_down"`)
		w.eventually("the agent to save what it has heard", func() bool {
			saved, _ := os.ReadFile(filepath.Join(w.agent.Dir, "state", "verdicts.json"))
			return noted.Match(saved) == g.toldShutDown
		})
	}
}

func (w *walk) edit(g *walkGateway) string {
	// A session that is replaced while its path is broken knows less than the walk does.
	if g.added || !g.passes() || g.peerShutDown || w.random.IntN(4) == 0 {
		g.policy = []string{"probe", "withdraw"}[w.random.IntN(2)]
		w.agent.reload(w.file())
		return "on-admin-down: " + g.policy
	}
	spellings := []string{
		"", "role: active", "interface: " + g.link(), "local: " + g.source(),
		fmt.Sprint("local-discriminator: ", 1+g.n), "interface: eht0", "local: 10.9.9.9",
	}
	choice := w.random.IntN(len(spellings))
	g.session = spellings[choice]
	g.shutDown = choice >= 1 && choice <= 4 && w.random.IntN(3) == 0
	w.agent.reload(w.file())
	return fmt.Sprintf("session %q, shutdown %v", g.session, g.shutDown)
}

func (g *walkGateway) mistyped() bool {
	return strings.Contains(g.session, "eht0") || strings.Contains(g.session, "10.9.9.9")
}

func (w *walk) changeAtRunTime(g *walkGateway) string {
	if g.session != "" {
		return w.edit(g)
	}
	g.added = !g.added
	g.shutDown = g.added && w.random.IntN(2) == 0
	if !g.added {
		w.agent.ctl("delete", g.address())
		return "delete"
	}
	w.agent.ctl("add", g.address(), "--interface", g.link())
	if g.shutDown {
		w.agent.ctl("shutdown", g.address())
	}
	return fmt.Sprint("add, shutdown ", g.shutDown)
}

func (w *walk) setCut(g *walkGateway, cut bool) string {
	g.cut = cut
	if cut {
		w.must(g.cable.Cut())
		return "cut"
	}
	w.must(g.cable.Mend())
	return "heal"
}

// disturb breaks one thing, or more likely mends one.
func (w *walk) disturb(g *walkGateway) string {
	faults := []*bool{&g.cut, &g.linkDown, &g.noAddress, &g.peerShutDown}
	broken := slices.DeleteFunc(slices.Clone(faults), func(fault *bool) bool { return !*fault })
	if len(broken) > 0 && w.random.IntN(4) > 0 {
		faults = broken
	}
	fault := faults[w.random.IntN(len(faults))]
	// FRR says AdminDown once, and only to a peer that it has a session with.
	unheard := !g.peerShutDown && g.verdict() != api.Verdict_VERDICT_USABLE
	switch {
	case fault == &g.linkDown:
		w.dropRivals(g)
		g.linkDown = !g.linkDown
		w.must(w.near.SetUp(g.link(), !g.linkDown))
		return fmt.Sprint("link down ", g.linkDown)
	case fault == &g.noAddress && !g.mistyped():
		w.dropRivals(g)
		g.noAddress = !g.noAddress
		verb := map[bool]string{true: "del", false: "add"}[g.noAddress]
		w.run(w.near, "ip address "+verb+" "+g.source()+"/24 dev "+g.link())
		return verb + " address"
	case fault == &g.peerShutDown && !unheard:
		g.peerShutDown = !g.peerShutDown
		g.toldShutDown = g.toldShutDown || g.peerShutDown
		command := map[bool]string{true: "shutdown", false: "no shutdown"}[g.peerShutDown]
		_, err := g.Ask("bfdd", "configure terminal", "bfd", "peer "+g.source()+" interface "+g.link(), command)
		w.must(err)
		return "the peer's " + command
	}
	return w.setCut(g, !g.cut)
}

// liveHops returns the route's next hops in order. Linux keeps those of a link that is down, as dead.
func (w *walk) liveHops() (hops []string) {
	for line := range strings.Lines(w.run(w.near, "ip route show proto 181 "+farPrefix)) {
		if match := gateway.FindStringSubmatch(line); match != nil && !strings.Contains(line, "dead") {
			hops = append(hops, match[1])
		}
	}
	slices.Sort(hops)
	return hops
}

// settle waits until each gateway has one session with the right verdict, and the route is right.
func (w *walk) settle() {
	w.Helper()
	var want []string
	for _, g := range w.gateways {
		if g.carries() {
			want = append(want, g.address())
		}
		w.agent.awaitThat(g.address(), g.verdict().String(), func(s *api.Session) bool {
			if !slices.Contains(s.GetClients(), "route") {
				return g.mistyped()
			}
			// The next step may be the peer's only AdminDown, so it has to know that we are Up.
			steady := s.GetState() != up || s.GetProtocol().GetRxInterval().AsDuration() < time.Second
			heardReturn := !g.passes() || g.peerShutDown || s.GetProtocol().GetRemoteState() != adminDown
			return s.GetVerdict() == g.verdict() && steady && heardReturn
		})
	}
	w.eventually("the route to go via "+strings.Join(want, " and "), func() bool {
		return slices.Equal(w.liveHops(), want)
	})
	for _, g := range w.gateways {
		w.eventually(fmt.Sprint("the IPv6 next hop of gateway ", g.n), func() bool {
			return slices.Contains(w.gatewaysOf(farPrefix6), fmt.Sprint("fe80::", 1+g.n)) != g.linkDown
		})
	}
	w.expectRivals()
}

func (w *walk) gatewaysOf(selector string) []string { return w.rig.gateways(selector) }

// expectRivals checks that the other program's routes are as it left them.
func (w *walk) expectRivals() {
	w.Helper()
	routes := w.run(w.near, "ip route show "+farPrefix) + w.run(w.near, "ip -6 route show "+farPrefix6)
	for _, g := range w.gateways {
		has4 := strings.Contains(routes, fmt.Sprintf("via 10.0.%d.77", g.n))
		has6 := strings.Contains(routes, "via fe80::77 dev "+g.link())
		if has4 != g.rival || has6 != g.rival {
			w.Errorf("it is %v that the other program has routes by gateway %d, and they are:\n%s", g.rival, g.n,
				routes)
		}
	}
}

func (w *walk) hopsOtherThan(g *walkGateway) []string {
	return slices.DeleteFunc(w.liveHops(), func(hop string) bool { return hop == g.address() })
}

// expectKept checks that some route of ours had each of the hops throughout some changes. A route is
// added before its predecessor is deleted.
func (w *walk) expectKept(hops []string, changes string) {
	w.Helper()
	for _, hop := range hops {
		routes := 1
		for change := range strings.Lines(changes) {
			switch {
			case !strings.Contains(change, "via "+hop+" "):
			case strings.HasPrefix(change, "Deleted"):
				routes--
			default:
				routes++
			}
			if routes == 0 {
				w.Errorf("next hop %s, a bystander, was withdrawn:\n%s", hop, changes)
				return
			}
		}
	}
}
