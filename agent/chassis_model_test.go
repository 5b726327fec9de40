package agent

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is the model of a chassis: what its manual promises of cards and of a redundant
// pair of controllers. chassis_walk_test.go takes the steps.

const (
	slotCount = 2
	cardCount = 3
	// A peer's session is in a slot or on a card, either of which goes by its number, or in one of these.
	onHost  = cardCount
	nowhere = cardCount + 1
)

// A placement is what the file says of one peer.
type placement struct {
	place    int
	fixed    bool // it has a static discriminator
	implicit bool // on the host, its interface is left to be found
}

// A slot is what the file says of one card.
type slot struct {
	name string
	card int // or nowhere
}

// placeOf returns the box on which a peer's session belongs.
func (w *chassisWalk) placeOf(peer int) int {
	place := w.placements[peer].place
	if place < slotCount {
		return w.slots[place].card
	}
	return place
}

func (w *chassisWalk) isConfigured(card int) bool { return w.nameOf(card) != "" }

func (w *chassisWalk) nameOf(card int) string {
	for _, s := range w.slots {
		if s.card == card {
			return s.name
		}
	}
	return ""
}

// chassisFile returns the configuration of both controllers. Its range of discriminators is
// so small that they often draw one that a card is using.
func (w *chassisWalk) chassisFile() string {
	var cards, sessions []string
	for _, s := range w.slots {
		if s.card != nowhere {
			cards = append(cards, fmt.Sprintf(`{name: %s, address: "unix:/%d"}`, s.name, s.card))
		}
	}
	for n, p := range w.placements {
		session := fmt.Sprintf("{peer: %v", simtest.Peer(n))
		switch {
		case w.placeOf(n) == nowhere:
			continue
		case p.place != onHost:
			session += ", interface: " + w.slots[p.place].name + "/" + simtest.Name(n)
		case !p.implicit:
			session += ", interface: " + simtest.Name(n)
		}
		if p.fixed {
			session += fmt.Sprint(", local-discriminator: ", 1+n)
		}
		sessions = append(sessions, session+"}")
	}
	return fmt.Sprintf(`dynamic-discriminators: {min: 9000, max: %d}
cards: [%s]
sessions: [%s]
`, 9000+chassisPeers-1, strings.Join(cards, ", "), strings.Join(sessions, ", "))
}

// A box is the model of a controller or a card, with the gateways beyond its links.
type box struct {
	world       *simtest.World
	dead, hangs bool
	cut         [chassisPeers]bool
	// mayFlap is set from a step that concerns a gateway until that has had its effect.
	mayFlap [chassisPeers]bool
	flaps   [chassisPeers]int
	// owed is set while a gateway has, or has had, a session that ought to end with AdminDown.
	owed [chassisPeers]bool
}

func (b *box) answers() bool { return !b.dead && !b.hangs }

func (b *box) excuseFlaps() {
	for peer := range b.mayFlap {
		b.mayFlap[peer] = true
	}
}

// failuresOf is zero for the controller -1.
func (w *chassisWalk) failuresOf(controller int) uint64 {
	if controller < 0 {
		return 0
	}
	return w.controllers[controller].manager.View().Totals.Failures
}

// checkStopped checks that the controller of a card that has stopped knows that.
func (w *chassisWalk) checkStopped(card, controller int) {
	if controller < 0 {
		return
	}
	for _, s := range w.controllers[controller].manager.View().Sessions {
		if w.placeOf(simtest.LinkOf(s.Path.Peer)) == card && s.Verdict != status.ShutDown {
			w.Errorf("controller %d calls %v %v", controller, s.Path, s.Verdict)
		}
	}
}

// isManaged reports whether a controller sees to a card. One that is not in the file is left to its last.
func (w *chassisWalk) isManaged(n int) bool {
	card := w.cards[n]
	if w.isConfigured(n) {
		return card.holder >= 0
	}
	return card.answers() && card.lastHolder >= 0 && w.controllers[card.lastHolder].answers()
}

// holders returns the controllers that have a card, by their own account.
func (w *chassisWalk) holders(card int) (holders []int) {
	isHeld := func(u hal.Usage) bool { return u.Name == "card/"+w.nameOf(card) && u.Problem == "" }
	for n, c := range w.controllers {
		if c.answers() && slices.ContainsFunc(c.chassis.Usage(), isHeld) {
			holders = append(holders, n)
		}
	}
	return holders
}

// checkHolders checks that each card has one controller if it can, and keeps it.
func (w *chassisWalk) checkHolders() {
	anyAnswers := slices.ContainsFunc(w.controllers, func(c *controller) bool { return c.answers() })
	for n, card := range w.cards {
		holders := w.holders(n)
		want := 0
		if anyAnswers && card.answers() && w.isConfigured(n) {
			want = 1
		}
		if len(holders) != want {
			w.Fatalf("card %d has the controllers %v", n, holders)
		}
		if want == 1 && card.holder >= 0 && holders[0] != card.holder {
			w.Errorf("card %d has been taken from controller %d, which did nothing wrong", n, card.holder)
		}
		card.holder = append(holders, -1)[0]
		card.lastHolder = append(holders, card.lastHolder)[0]
	}
}

// checkVerdicts checks what each controller that runs says of each session.
func (w *chassisWalk) checkVerdicts(n int, c *controller) {
	sessions := c.manager.View().Sessions
	wanted := 0
	for peer := range w.placements {
		at := w.placeOf(peer)
		if at == nowhere {
			continue
		}
		wanted++
		i := slices.IndexFunc(sessions, func(s *status.Status) bool { return s.Path.Peer == simtest.Peer(peer) })
		if i < 0 {
			w.Fatalf("controller %d has no session with peer %d", n, peer)
		}
		s := sessions[i]
		place := &c.box
		if at != onHost {
			place = &w.cards[at].box
		}
		want := status.Usable
		if place.cut[peer] {
			want = status.Failed
		}
		if at != onHost && w.cards[at].holder != n {
			if !s.Stale() && s.Location.Fault != hal.Stopped || s.Verdict == status.Usable {
				w.Errorf("controller %d, which does not have the card, calls %v %v", n, s.Path, s.Verdict)
			}
		} else if s.Verdict != want || s.Stale() {
			w.Errorf("controller %d calls %v %v, want %v: %+v", n, s.Path, s.Verdict, want, s.Location)
		}
	}
	if len(sessions) != wanted {
		w.Errorf("controller %d has %d sessions, want %d", n, len(sessions), wanted)
	}
}

// checkWire checks what a box's gateways see. It is managed if a controller runs its sessions.
func (w *chassisWalk) checkWire(b *box, place int, managed bool) {
	wanted := 0
	for n := range w.placements {
		flaps := b.world.Flaps(n)
		if flaps != b.flaps[n] && !b.mayFlap[n] {
			w.Errorf("gateway %d of place %d, a bystander, saw its session flap", n, place)
		}
		b.flaps[n] = flaps
		if !managed {
			continue
		}
		b.mayFlap[n] = false
		heard, _ := b.world.LastHeard(n)
		switch {
		case w.placeOf(n) == place:
			wanted++
			if !b.cut[n] && heard != wire.Up {
				w.Errorf("gateway %d of place %d hears %v", n, place, heard)
			}
		case b.owed[n] && heard != wire.AdminDown:
			w.Errorf("the session with gateway %d left place %d, and last said %v", n, place, heard)
		}
		b.owed[n] = w.placeOf(n) == place && !b.cut[n]
	}
	if held := b.world.Sessions(); managed && len(held) != wanted {
		w.Errorf("place %d runs %v, want %d sessions", place, held, wanted)
	}
}

func (w *chassisWalk) check() {
	w.checkHolders()
	for n, c := range w.controllers {
		if !c.dead {
			w.checkVerdicts(n, c)
		}
		w.checkWire(&c.box, onHost, !c.dead)
	}
	for n, card := range w.cards {
		w.checkWire(&card.box, n, w.isManaged(n))
	}
}
