package agent

import (
	"flag"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/lag"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var seeds = flag.Int("seeds", 60, "how many random walks the agent takes; a chassis takes a twelfth as many")

const (
	gatewayCount = 3
	walkSteps    = 40
	holdDown     = 8 * time.Second
	// calm is enough for a handshake and a hold-down, or for probes to give up.
	calm = 20 * time.Second
)

// TestTheAgentFollowsTheModel runs the agent's own store, manager and followers on a
// simulated host, and compares them with the model after each of many random steps.
func TestTheAgentFollowsTheModel(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			labtest.Bubble(t, func(t *testing.T) {
				w := newWalk(t, uint64(seed))
				defer w.finish()
				for i := 0; i < walkSteps && !t.Failed(); i++ {
					w.step()
				}
			})
		})
	}
}

// A walk is an agent in a simulated world, beside the model of both.
type walk struct {
	*testing.T
	random   *rand.Rand
	world    *simtest.World
	stateDir string
	trace    lockedText

	daemon *daemon
	hold   *simtest.Agent
	client *manager.Claims[int]

	// mu guards the model while the agent's goroutines check their deeds against it.
	mu       sync.Mutex
	gateways []*gateway
	subject  int // the gateway that this step is about, or -1
	// notBefore is when each gateway's hold-down can be over at the earliest.
	notBefore [gatewayCount]time.Time
	told      [gatewayCount]status.Verdict // the client's last
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *lockedText) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func newWalk(t *testing.T, seed uint64) *walk {
	w := &walk{T: t, random: rand.New(rand.NewPCG(seed, 0)), world: simtest.New(t, gatewayCount), subject: everybody}
	w.stateDir = memoryDir(t)
	w.world.Durable = seed%3 != 0
	w.world.ListTime = time.Duration(seed%4) * 30 * time.Millisecond
	w.world.WatchHops(w.checkHop)
	for n := range gatewayCount {
		w.gateways = append(w.gateways, &gateway{n: n, wants: wants{route: byVia, policy: "probe"}})
	}
	w.start()
	w.settle()
	return w
}

// everybody is the subject of a step that concerns all gateways.
const everybody = gatewayCount

// memoryDir returns a directory in which writing costs no wait for a disk, if there is such a place.
func memoryDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "bfd") //nolint:usetesting // t.TempDir is on the disk
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (w *walk) note(format string, args ...any) {
	fmt.Fprintf(&w.trace, "== %s %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

// change alters the model.
func (w *walk) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *walk) file() *config.Config {
	c, err := config.Parse("walk.yaml", []byte(fileOf(w.gateways)))
	labtest.Must(w, err)
	return c
}

type noLAGs struct{ lag.Kernel }

func (noLAGs) Links() iter.Seq[platform.Link] { return slices.Values([]platform.Link{}) }

func (w *walk) start() {
	hold := w.world.Attach()
	d := &daemon{Options: Options{StateDir: w.stateDir}, log: slog.New(slog.NewTextHandler(&w.trace, nil))}
	d.store = store.Open(w.stateDir, w.file(), d.log)
	d.openJournal()
	d.manager = manager.New(hold, d.store.Config(), d.log)
	open := func(changed func(platform.RouteKey)) (track.Router, error) { return hold.OpenRouter(changed), nil }
	labtest.Must(w, d.startFollowers(kernel{
		network:    w.world,
		openRouter: open,
		lags:       noLAGs{},
		follow:     hold.FollowHost,
	}))
	d.atStop(d.manager.Stop)
	w.daemon = d
	w.hold = hold
	w.change(func() { w.told = [gatewayCount]status.Verdict{} })
	w.client = manager.NewClaims(d.manager, func(n int, r status.Report) {
		if hold.Attached() {
			w.checkReport(n, r)
		}
	})
	w.request()
}

// request has the client ask for the sessions that the model says it wants.
func (w *walk) request() {
	wanted := map[int]plan.Request{}
	for _, g := range w.gateways {
		if g.client {
			entry := &config.Entry{Path: hal.Path{Peer: simtest.Peer(g.n), Interface: simtest.Name(g.n)}}
			wanted[g.n] = plan.Request{Client: status.Client{Name: "client"}, Entry: entry}
		}
	}
	w.client.Replace(wanted)
}

func (w *walk) finish() {
	w.change(func() { w.subject = everybody })
	w.daemon.stop(false)
	labtest.Must(w, w.hold.Close())
	if hops := w.world.Hops(netip.Prefix{}); len(hops)+len(w.world.Rules()) > 0 {
		w.Errorf("the agent has left next hops %v and rules %v", hops, w.world.Rules())
	}
	if w.Failed() {
		text := w.trace.String()
		w.Logf("durable: %v\n%s\n%s", w.world.Durable, text[max(0, len(text)-6000):], fileOf(w.gateways))
	}
}

func (w *walk) step() {
	g := w.gateways[w.random.IntN(gatewayCount)]
	w.change(func() { w.subject = g.n })
	var flaps [gatewayCount]int
	for n := range flaps {
		flaps[n] = w.world.Flaps(n)
	}
	onTheWire := true
	switch w.random.IntN(13) {
	case 0, 1:
		w.edit(g)
	case 2:
		w.changeAtRunTime(g)
	case 3, 4, 5, 6:
		w.disturb(g)
	case 7:
		w.note("handover")
		w.change(func() { w.subject = -1 })
		w.daemon.stop(true)
		labtest.Must(w, w.hold.Detach())
		simtest.Pass(w.pause(2 * time.Second))
		w.start()
		onTheWire = w.world.Durable
	case 8, 9:
		w.meddle(g)
	case 10:
		w.move(g)
	default:
		onTheWire = w.crash(g)
	}
	w.settle()
	for n := range flaps {
		if n != w.subject && onTheWire && w.world.Flaps(n) != flaps[n] {
			w.Errorf("gateway %d, a bystander, saw its session flap", n)
		}
	}
}

func (w *walk) pause(longest time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(longest/time.Millisecond))) * time.Millisecond
}

func (w *walk) toss() bool { return w.random.IntN(2) == 0 }

// edit changes one thing that is wanted of a gateway, and reloads.
func (w *walk) edit(g *gateway) {
	w.change(func() {
		before := g.wants
		switch w.random.IntN(8) {
		case 0, 1, 2:
			if !g.atRunTime {
				g.static = spelling(w.random.IntN(int(spellings)))
				g.shutdown = g.static != noSession && !g.static.wrong() && w.random.IntN(3) == 0
			}
		case 3, 4:
			g.route = routeKind(w.random.IntN(int(routeKinds)))
		case 5:
			g.rule = !g.rule
		case 6:
			g.policy = []string{"probe", "keep", "withdraw"}[w.random.IntN(3)]
		default:
			g.holdDown = !g.holdDown
		}
		w.afterEdit(g, before)
	})
	w.note("edit %+v", *g)
	w.daemon.store.Replace(w.file())
}

// afterEdit notes what the model can no longer be sure of.
func (w *walk) afterEdit(g *gateway, before wants) {
	w.notBefore[g.n] = time.Time{}
	if g.static != before.static || g.NoAddress {
		g.doubt()
	}
	// A route that was there without BFD may be taken for one whose path had worked.
	if before.route == withoutBFD && g.worked == no || before.holdDown != g.holdDown && g.worked == yes {
		g.worked = unsure
	}
}

// changeAtRunTime adds or deletes a static session, or has the client come or go.
func (w *walk) changeAtRunTime(g *gateway) {
	before := g.wants
	if w.toss() || g.static != noSession && !g.atRunTime {
		w.change(func() {
			g.client = !g.client
			w.told[g.n] = status.Undecided
			w.afterEdit(g, before)
		})
		w.note("client %+v", *g)
		w.request()
		return
	}
	w.change(func() {
		g.atRunTime = !g.atRunTime
		g.static = noSession
		g.shutdown = false
		if g.atRunTime {
			g.static = peerOnly + spelling(w.random.IntN(int(spellings-peerOnly)))
			g.shutdown = !g.static.wrong() && w.toss()
		}
		w.afterEdit(g, before)
	})
	w.note("at run time %+v", *g)
	labtest.Must(w, w.daemon.store.Change(func(edit *config.Edit) error {
		if g.atRunTime {
			return edit.Replace(config.Session, g.sessionName(), g.sessionValues())
		}
		return edit.Delete(config.Session, g.sessionName())
	}))
}

// disturb breaks or mends one thing around a gateway.
func (w *walk) disturb(g *gateway) {
	c := g.Condition
	faults := []*bool{&c.Cut, &c.ShutDown, &c.Disabled, &c.NoCarrier, &c.NoAddress, &c.Refused, &c.Cut, &c.ShutDown}
	// Mending is as likely as breaking, or soon nothing would work.
	broken := slices.DeleteFunc(slices.Clone(faults), func(fault *bool) bool { return !*fault })
	if len(broken) > 0 && w.random.IntN(3) > 0 {
		faults = broken
	}
	fault := faults[w.random.IntN(len(faults))]
	*fault = !*fault
	if fault == &c.ShutDown {
		c.Silent = c.ShutDown && w.toss()
	}
	w.set(g, c)
}

func (w *walk) set(g *gateway, c simtest.Condition) {
	w.change(func() {
		wasFailed := slices.Equal(g.verdicts(), []status.Verdict{status.Failed})
		if c.ShutDown && !g.ShutDown && g.reachable() && g.sound() {
			g.toldShutDown = yes
		}
		if c.NoAddress != g.NoAddress && g.static.wrong() {
			g.doubt()
			w.notBefore[g.n] = time.Time{}
		}
		if wasFailed && !w.notBefore[g.n].IsZero() {
			w.notBefore[g.n] = time.Now().Add(holdDown)
		}
		g.Condition = c
	})
	w.note("set %d %+v", g.n, c)
	w.world.Set(g.n, c)
}

// meddle has another program change a route with one of our prefixes, and perhaps with our metric.
func (w *walk) meddle(g *gateway) {
	w.change(func() { w.subject = -1 })
	key := platform.RouteKey{Prefix: sharedPrefix, Table: unix.RT_TABLE_MAIN, Metric: uint32(w.random.IntN(2))}
	router := simtest.Peer(g.n).Next()
	if w.toss() {
		key.Prefix = sharedPrefix6
		key.Metric = config.DefaultIPv6Metric - uint32(w.random.IntN(2))
		router = simtest.Peer6(g.n).Next()
	}
	route := platform.Route{RouteKey: key, Hops: []platform.NextHop{{Via: router, Link: g.n + 1}}}
	action := w.random.IntN(5)
	w.note("another program, action %d with %v", action, route)
	switch action {
	case 0, 1:
		w.world.AddRoute(route, action == 0)
	case 2:
		w.world.ReplaceRoute(route)
	default:
		w.world.DeleteRoutes(action == 3)
	}
}

// move takes a gateway's subnet to another link, and back.
func (w *walk) move(g *gateway) {
	if !g.mayMove() {
		return
	}
	c := g.Condition
	c.Moved = true
	w.set(g, c)
	w.settle()
	c.Moved = false
	w.set(g, c)
}

// crash kills the agent, perhaps with a cut at any moment from before that to the next
// start. It reports whether the gateways ought not to notice the absence.
func (w *walk) crash(g *gateway) bool {
	cut := g.Condition
	cut.Cut = true
	moment := w.random.IntN(4)
	if moment == 0 {
		w.hold.CrashAt(1 + w.random.IntN(3))
		w.set(g, cut)
		simtest.Pass(w.pause(1500 * time.Millisecond))
	}
	w.note("crash")
	labtest.Must(w, w.hold.Detach())
	w.daemon.stop(true)

	away := []time.Duration{0, w.pause(time.Second), 5 * time.Second, 2 * time.Minute}[w.random.IntN(4)]
	simtest.Pass(away)
	if moment == 1 || moment == 2 {
		w.set(g, cut)
		simtest.Pass(w.pause(time.Second))
	}
	if moment == 2 && !g.Disabled {
		bounced := cut
		bounced.Disabled = true
		w.world.Set(g.n, bounced)
		w.world.Set(g.n, cut)
	}
	if !w.world.Durable && moment < 3 {
		w.change(func() { // a session in software does not know that its path worked before
			if g.verdicts()[0] != status.ShutDown {
				g.doubt()
			}
		})
	}
	w.note("start after %v", away)
	w.start()
	return w.world.Durable && away < w.world.OrphanTimeout
}
