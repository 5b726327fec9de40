package agent

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/cards"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/static"
	"github.com/bfd-agent/bfd-agent/hal/remote"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	chassisPeers = 4
	takeoverTime = 5 * time.Second
	// chassisCalm is enough, after a takeover, for a goodbye and for a new session to fail.
	chassisCalm = 8 * time.Second
)

// TestAChassisFollowsTheModel runs two controllers, two cards and a spare, with the real protocol
// between them in memory, and compares them with the model after each random step.
func TestAChassisFollowsTheModel(t *testing.T) {
	for seed := range (*seeds + 11) / 12 {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			labtest.Bubble(t, func(t *testing.T) {
				w := newChassisWalk(t, uint64(seed))
				defer w.finish()
				for i := 0; i < walkSteps && !t.Failed(); i++ {
					w.step()
					w.settle()
				}
			})
		})
	}
}

type controller struct {
	box
	gate     simtest.Gate
	hold     *simtest.Agent
	chassis  *remote.Chassis
	manager  *manager.Manager
	sessions *static.Sessions
	boxes    []remote.Box // as in its state directory
}

type lineCard struct {
	box
	slot       simtest.Slot
	hold       *simtest.Agent
	server     *remote.Server
	holder     int // the controller that has it and ought to keep it, or -1
	lastHolder int
}

type chassisWalk struct {
	*testing.T
	random      *rand.Rand
	trace       lockedText
	placements  []placement
	controllers []*controller
	cards       []*lineCard
	slots       [slotCount]slot
}

func newBox(t *testing.T, durable bool) box {
	world := simtest.New(t, chassisPeers)
	world.Durable = durable
	world.OrphanTimeout = 24 * time.Hour
	return box{world: world, dead: true}
}

func newChassisWalk(t *testing.T, seed uint64) *chassisWalk {
	w := &chassisWalk{T: t, random: rand.New(rand.NewPCG(seed, 1))}
	for n := range chassisPeers {
		w.placements = append(w.placements, placement{place: []int{0, 1, onHost}[n%3]})
	}
	for n := range slotCount {
		w.slots[n] = slot{name: fmt.Sprint("pe", n), card: n}
	}
	for n := range cardCount {
		w.cards = append(w.cards, &lineCard{box: newBox(t, n != 1), holder: -1, lastHolder: -1})
		w.startCard(n)
	}
	w.controllers = []*controller{{box: newBox(t, true)}, {box: newBox(t, true)}}
	w.startController(0)
	w.settle()
	return w
}

func (w *chassisWalk) note(format string, args ...any) {
	fmt.Fprintf(&w.trace, "== %s %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

func (w *chassisWalk) logOf(name string, n int) *slog.Logger {
	return slog.New(slog.NewTextHandler(&w.trace, nil)).With(name, n)
}

func (w *chassisWalk) file() *config.Config {
	c, err := config.Parse("chassis.yaml", []byte(w.chassisFile()))
	labtest.Must(w, err)
	return c
}

func (w *chassisWalk) startCard(n int) {
	w.note("card %d starts", n)
	card := w.cards[n]
	server, err := remote.NewServer(nil, w.logOf("card", n))
	labtest.Must(w, err)
	card.dead = false
	card.hold = card.world.Attach()
	card.server = server
	server.Start(card.hold, card.slot.Listen())
}

func (w *chassisWalk) killCard(n int) {
	w.note("card %d dies", n)
	card := w.cards[n]
	card.dead = true
	card.hangs = false
	labtest.Must(w, card.hold.Detach())
	card.slot.Unplug()
	card.slot.SetShut(false)
	card.server.Stop(true)
	if !card.world.Durable {
		card.excuseFlaps()
		clear(card.owed[:])
	}
}

// stopCard sends one SIGTERM, and perhaps starts it again. Its controller counts no failure for either.
func (w *chassisWalk) stopCard(n int) {
	card := w.cards[n]
	if !card.answers() {
		return
	}
	w.note("card %d stops", n)
	holder := card.holder
	failures := w.failuresOf(holder)
	card.dead = true
	card.server.Stop(false)
	labtest.Must(w, card.hold.Detach())
	card.excuseFlaps()
	w.settle()
	w.checkStopped(n, holder)
	if w.random.IntN(2) == 0 {
		w.startCard(n)
		w.settle()
	}
	if w.failuresOf(holder) != failures {
		w.Errorf("controller %d has counted a failure", holder)
	}
}

func (w *chassisWalk) startController(n int) {
	w.note("controller %d starts", n)
	c := w.controllers[n]
	log := w.logOf("controller", n)
	file := w.file()
	c.dead = false
	c.hold = c.world.Attach()
	c.chassis = remote.NewChassis(c.hold, log)
	c.chassis.SetDialer(func(ctx context.Context, address string) (net.Conn, error) {
		return w.cards[address[len(address)-1]-'0'].slot.Dial(ctx, &c.gate)
	})
	w.setCards(c, file)
	c.chassis.Resume(c.boxes)
	c.manager = manager.New(c.chassis, file, log)
	c.manager.SetHost(host{c.world})
	c.sessions = static.New(c.manager)
	c.configure(file)
	c.manager.Start()
}

func (w *chassisWalk) setCards(c *controller, file *config.Config) {
	commit, err := c.chassis.Prepare(cards.Of(file))
	labtest.Must(w, err)
	commit()
}

// reload has the controllers that run read the file.
func (w *chassisWalk) reload() {
	for _, c := range w.controllers {
		if !c.dead {
			w.setCards(c, w.file())
			simtest.Pass(time.Duration(w.random.IntN(2)) * time.Millisecond) // in which the manager has the old names
			c.configure(w.file())
		}
	}
}

func (c *controller) configure(file *config.Config) {
	c.manager.Atomically(func() {
		c.manager.Configure(file)
		c.sessions.Configure(file)
	})
}

// killController ends one without a word to its cards, or to its own backend.
func (w *chassisWalk) killController(n int) {
	w.note("controller %d dies", n)
	c := w.controllers[n]
	c.dead = true
	c.hangs = false
	c.boxes = c.chassis.Boxes()
	labtest.Must(w, c.chassis.Detach())
	c.manager.Stop(true)
	c.gate.SetShut(false)
	w.excuse(n)
}

// excuse lets a controller's cards go to the other.
func (w *chassisWalk) excuse(controller int) {
	for _, card := range w.cards {
		if card.holder == controller {
			card.holder = -1
		}
	}
}

func (w *chassisWalk) finish() {
	failed := w.Failed()
	text := w.trace.String()
	for n, c := range w.controllers {
		if !c.dead {
			w.killController(n)
		}
	}
	for n, card := range w.cards {
		if !card.dead {
			w.killCard(n)
		}
	}
	simtest.Pass(time.Minute)
	if failed {
		lines := strings.Split(text, "\n")
		w.Logf("%s\n%s", strings.Join(lines[max(0, len(lines)-60):], "\n"), w.chassisFile())
	}
}

func (w *chassisWalk) settle() {
	simtest.Pass(takeoverTime)
	w.checkHolders()
	simtest.Pass(chassisCalm)
	w.check()
}

func (w *chassisWalk) step() {
	switch w.random.IntN(15) {
	case 0, 1:
		w.edit(w.random.IntN(chassisPeers))
	case 2, 3:
		w.cutOrMend(w.cards[w.random.IntN(cardCount)], w.random.IntN(chassisPeers))
	case 4, 5:
		w.disturbCard(w.random.IntN(cardCount))
	case 6:
		w.standIn(w.cards[w.random.IntN(cardCount)], w.random.IntN(chassisPeers))
	case 7:
		w.stopCard(w.random.IntN(cardCount))
	case 8:
		w.rename(w.random.IntN(slotCount))
	case 9, 10:
		w.moveOrRemove(w.random.IntN(slotCount))
	default:
		w.disturbController(w.random.IntN(len(w.controllers)))
	}
}

// edit places a peer's session anew, and reloads the controllers that run.
func (w *chassisWalk) edit(peer int) {
	place := []int{0, 1, onHost, nowhere}[w.random.IntN(4)]
	p := placement{place: place, fixed: w.random.IntN(3) == 0, implicit: w.random.IntN(2) == 0}
	w.note("peer %d gets %+v", peer, p)
	w.placements[peer] = p
	for _, card := range w.cards {
		card.mayFlap[peer] = true
	}
	for _, c := range w.controllers {
		c.mayFlap[peer] = true
	}
	w.reload()
}

// rename gives a card a new name, or that of the other. No gateway may notice.
func (w *chassisWalk) rename(n int) {
	if w.random.IntN(2) == 0 {
		w.slots[0].name, w.slots[1].name = w.slots[1].name, w.slots[0].name
	} else {
		w.slots[n].name = fmt.Sprint("pe", w.random.Uint32())
	}
	w.note("the slots are %v", w.slots)
	w.reload()
}

// moveOrRemove points a name at a card that is not in the file, or takes it out.
func (w *chassisWalk) moveOrRemove(n int) {
	next := w.random.IntN(cardCount)
	if w.isConfigured(next) {
		next = nowhere
	}
	for _, card := range []int{w.slots[n].card, next} {
		if card != nowhere {
			w.cards[card].excuseFlaps()
			w.cards[card].holder = -1
		}
	}
	w.slots[n].card = next
	w.note("the slots are %v", w.slots)
	w.reload()
}

func (w *chassisWalk) cutOrMend(card *lineCard, peer int) {
	card.cut[peer] = !card.cut[peer]
	card.mayFlap[peer] = true
	card.owed[peer] = false
	w.note("the cuts are %v, %v and %v", w.cards[0].cut, w.cards[1].cut, w.cards[2].cut)
	card.world.Set(peer, simtest.Condition{Cut: card.cut[peer]})
}

func (w *chassisWalk) disturbCard(n int) {
	card := w.cards[n]
	switch choice := w.random.IntN(3); {
	case card.dead:
		w.startCard(n)
	case card.hangs || choice == 0:
		card.hangs = !card.hangs
		w.note("card %d hangs: %t", n, card.hangs)
		card.slot.SetShut(card.hangs)
	case choice == 1:
		w.killCard(n)
	default:
		w.killCard(n)
		simtest.Pass(time.Duration(w.random.IntN(1000)) * time.Millisecond)
		w.startCard(n)
	}
}

func (w *chassisWalk) setHanging(n int, hangs bool) {
	w.note("controller %d hangs: %t", n, hangs)
	w.controllers[n].hangs = hangs
	w.controllers[n].gate.SetShut(hangs)
	w.excuse(n)
}

// standIn has a path change while the card's controller hangs, and only the other sees it.
// Single steps would seldom come in this order.
func (w *chassisWalk) standIn(card *lineCard, peer int) {
	first := card.holder
	if first < 0 {
		return
	}
	other := 1 - first
	w.setHanging(first, true)
	if w.controllers[other].dead {
		w.startController(other)
	}
	w.settle()
	w.cutOrMend(card, peer)
	w.settle()
	w.killController(other)
	w.setHanging(first, false)
}

func (w *chassisWalk) disturbController(n int) {
	c := w.controllers[n]
	switch choice := w.random.IntN(3); {
	case c.dead:
		w.startController(n)
	case c.hangs || choice == 0:
		w.setHanging(n, !c.hangs)
	case choice == 1:
		w.killController(n)
	default:
		w.killController(n)
		w.startController(n)
	}
}
