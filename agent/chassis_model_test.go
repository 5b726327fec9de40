package agent

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is the model of a chassis: what its manual promises of cards and of a redundant
// pair of controllers. chassis_walk_test.go takes the steps.

const (
	cardCount = 2
	// A peer's session is on a card, which is a place by its number, or in one of these.
	onHost  = cardCount
	nowhere = cardCount + 1
)

// A placement is what the file says of one peer.
type placement struct {
	place    int
	fixed    bool // it has a static discriminator
	implicit bool // on the host, its interface is left to be found
}

func cardName(n int) string { return fmt.Sprint("pe", n) }

// chassisFile returns the configuration of both controllers. Its range of discriminators is
// so small that they often draw one that a card is using.
func chassisFile(placements []placement) string {
	var sessions []string
	for n, p := range placements {
		session := fmt.Sprintf("{peer: %v", simtest.Peer(n))
		switch {
		case p.place == nowhere:
			continue
		case p.place != onHost:
			session += ", interface: " + cardName(p.place) + "/" + simtest.Name(n)
		case !p.implicit:
			session += ", interface: " + simtest.Name(n)
		}
		if p.fixed {
			session += fmt.Sprint(", local-discriminator: ", 1+n)
		}
		sessions = append(sessions, session+"}")
	}
	return fmt.Sprintf(`dynamic-discriminators: {min: 9000, max: %d}
cards: [{name: pe0, address: "unix:/0"}, {name: pe1, address: "unix:/1"}]
sessions: [%s]
`, 9000+len(placements)-1, strings.Join(sessions, ", "))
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

// holders returns the controllers that have a card, by their own account.
func (w *chassisWalk) holders(card int) (holders []int) {
	for n, c := range w.controllers {
		if c.answers() && c.chassis.Usage()[1+card].Problem == "" {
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
		if anyAnswers && card.answers() {
			want = 1
		}
		if len(holders) != want {
			w.Fatalf("card %d has the controllers %v", n, holders)
		}
		if want == 1 && card.holder >= 0 && holders[0] != card.holder {
			w.Errorf("card %d has been taken from controller %d, which did nothing wrong", n, card.holder)
		}
		card.holder = append(holders, -1)[0]
	}
}

// checkVerdicts checks what each controller that runs says of each session.
func (w *chassisWalk) checkVerdicts(n int, c *controller) {
	sessions := c.manager.View().Sessions
	wanted := 0
	for peer, p := range w.placements {
		if p.place == nowhere {
			continue
		}
		wanted++
		i := slices.IndexFunc(sessions, func(s *status.Status) bool { return s.Path.Peer == simtest.Peer(peer) })
		if i < 0 {
			w.Fatalf("controller %d has no session with peer %d", n, peer)
		}
		s := sessions[i]
		place := &c.box
		if p.place != onHost {
			place = &w.cards[p.place].box
		}
		want := status.Usable
		if place.cut[peer] {
			want = status.Failed
		}
		if p.place != onHost && w.cards[p.place].holder != n {
			if !s.Stale() || s.Verdict == status.Usable {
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
	for n, p := range w.placements {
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
		case p.place == place:
			wanted++
			if !b.cut[n] && heard != wire.Up {
				w.Errorf("gateway %d of place %d hears %v", n, place, heard)
			}
		case b.owed[n] && heard != wire.AdminDown:
			w.Errorf("the session with gateway %d left place %d, and last said %v", n, place, heard)
		}
		b.owed[n] = p.place == place && !b.cut[n]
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
		w.checkWire(&card.box, n, card.holder >= 0)
	}
}
