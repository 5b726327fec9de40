package remote

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestAChassisJoinsAMultiplexer(t *testing.T) {
	local := mux.New(mux.Host{Backends: []hal.HAL{haltest.NewFake(1)}}, quiet)
	c := NewChassis(local, quiet)
	if c.mux != local {
		t.Error("the chassis has a multiplexer of its own")
	}
	labtest.Must(t, c.Close())
}

func TestEveryPhaseIsReachedAndEnds(t *testing.T) {
	var visit func(p phase, seen map[phase]bool) map[phase]bool
	visit = func(p phase, seen map[phase]bool) map[phase]bool {
		for _, next := range transitions[p] {
			if !seen[next] {
				seen[next] = true
				visit(next, seen)
			}
		}
		return seen
	}
	for p := absent; p <= evicted; p++ {
		if !visit(absent, map[phase]bool{})[p] || !visit(p, map[phase]bool{})[absent] {
			t.Errorf("phase %d is not on a round trip from absent", p)
		}
		if p.after(removed).wanted() {
			t.Errorf("phase %d is wanted after Remove", p)
		}
		// These are the phases in which the card's link is used.
		if next := p.after(linkLost); next == running || next == refused || next == found {
			t.Errorf("phase %d needs a link after losing it", p)
		}
	}
}

func TestASessionNamesTheUsageThatHasItsCardsLoad(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1, "pe1/eth0"))
		clock := (<-r.Events()).Location.Clock
		load := func() hal.Load {
			all := r.Usage()
			return all[slices.IndexFunc(all, func(u hal.Usage) bool { return u.Name == clock })].Load
		}
		if got := load(); got != (hal.Load{Measured: true, Share: 0.5}) {
			t.Errorf("the load is %+v", got)
		}
		r.pe1.setCut(true)
		if got := load(); got.Measured {
			t.Errorf("out of reach, the load is %+v", got)
		}
	})
}

func TestACardCatchesUp(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		r.expectFault(hal.NoFault)
		r.pe1.setCut(true)
		r.expectFault(hal.Stale)
		s.Expect = wire.Packet{}
		r.program(s)
		r.pe1.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: s.Epoch + 1})
		r.expect()

		r.pe1.setCut(false)
		r.expect(hal.Expired, hal.PathChanged)
		held := r.expectHeld(r.pe1, 1, true)
		if held.Expect != s.Expect || held.Path.Interface != "eth0" {
			r.Errorf("the card has %+v", held)
		}
	})
}

func TestAFailureIsRaisedUntilAControllerActs(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		r.pe1.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: s.Epoch + 1})
		r.expect(hal.PathChanged, hal.Expired)
		for range 2 {
			labtest.Must(r, r.Detach())
			survivors := r.open()
			if len(survivors) != 1 || survivors[0].Path != s.Path {
				r.Fatalf("the survivors are %+v", survivors)
			}
			r.expect()
			r.program(s)
			r.expect(hal.Expired, hal.PathChanged)
		}

		// The link goes between the finding of the survivor and its adoption.
		labtest.Must(r, r.Detach())
		r.open()
		r.pe1.setCut(true)
		r.program(s)
		r.expectFault(hal.Stale)
		r.pe1.setCut(false)
		r.expect(hal.Expired, hal.PathChanged)

		s.Epoch++
		r.program(s)
		labtest.Must(r, r.Detach())
		r.open()
		r.program(s)
		r.expect(hal.PathChanged)
	})
}

func TestALateSurvivorHasARival(t *testing.T) {
	for _, winner := range []string{"survivor", "rival"} {
		t.Run(winner, func(t *testing.T) {
			withRig(t, func(r *rig) {
				survivor := upSession(1, "pe1/eth0")
				rival := upSession(1, "pe1/eth1")
				r.program(survivor)
				labtest.Must(r, r.Detach())
				r.pe1.setCut(true)
				r.open()
				r.program(rival)
				r.expectFault(hal.Stale)
				r.pe1.setCut(false)
				r.expect(hal.Found)
				r.program(rival)
				held := r.expectHeld(r.pe1, 1, true)
				if held.Path.Interface != "eth0" {
					r.Fatalf("the rival has replaced the survivor: %+v", held)
				}
				if winner == "rival" {
					time.Sleep(adoptionTime)
					r.expect(hal.Reset)
					r.expectGoodbyes(r.pe1, 1)
					r.expectHeld(r.pe1, 1, false)
					r.program(rival)
				} else {
					labtest.Must(r, r.Remove(1))
					r.expectHeld(r.pe1, 1, true)
					r.program(survivor)
				}
				r.expectFault(hal.NoFault)
				time.Sleep(2 * adoptionTime)
				r.expectHeld(r.pe1, 1, true)
			})
		})
	}
}

func TestSessionsLeaveACardThatIsOutOfReach(t *testing.T) {
	withRig(t, func(r *rig) {
		deleted := upSession(2, "pe1/eth0")
		r.program(upSession(1, "pe1/eth0"))
		r.program(deleted)
		r.pe1.setCut(true)
		r.program(upSession(1, "eth0"))
		hal.Dismiss(r, deleted)
		r.pe1.Raise(hal.Event{Kind: hal.Expired, ID: 1})
		r.takeEvents()

		r.pe1.setCut(false)
		r.expect()
		r.expectHeld(r.pe1, 1, false)
		r.expectHeld(r.pe1, 2, false)
		r.expectGoodbyes(r.pe1, 1, 2)
	})
}

func TestARefusalIsRemembered(t *testing.T) {
	withRig(t, func(r *rig) {
		third := upSession(3, "pe1/eth0")
		r.program(upSession(1, "pe1/eth0"))
		r.program(upSession(2, "pe1/eth0"))
		r.takeEvents()
		r.program(third)
		r.expectFault(hal.Refused)
		if err := r.Program(third); err == nil || !strings.Contains(err.Error(), "no capacity left") {
			r.Errorf("the refusal is %v", err)
		}
		labtest.Must(r, r.Remove(1))
		time.Sleep(refusalMemory)
		r.program(third)
		r.expectFault(hal.NoFault)
	})
}

func TestACardLeavesTheConfiguration(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		r.takeEvents()
		r.setCards(nil)
		time.Sleep(retireTime / 2)
		r.setCards(r.targets)
		time.Sleep(2 * retireTime)
		r.expect() // it was back in time

		r.setCards(nil)
		time.Sleep(retireTime)
		r.expectFault(hal.Refused)
		r.expectGoodbyes(r.pe1, 1)
		r.expectHeld(r.pe1, 1, false)
		if err := r.Program(s); err == nil || !strings.Contains(err.Error(), "has left the configuration") {
			r.Errorf("the refusal is %v", err)
		}
		r.setCards(r.targets)
		synctest.Wait()
		r.program(s)
		r.expectHeld(r.pe1, 1, true)
	})
}

func TestAHungCardHoldsUpNobody(t *testing.T) {
	withRig(t, func(r *rig) {
		ids := []wire.Discriminator{1, 2}
		r.program(upSession(1, "pe1/eth0"))
		r.program(upSession(2, "pe2/eth0"))
		r.takeEvents()
		r.pe1.received.Store(5)
		r.Counters(ids)

		hang := make(chan struct{})
		release := sync.OnceFunc(func() { close(hang) })
		defer release()
		r.pe1.mu.Lock()
		r.pe1.hang = hang
		r.pe1.mu.Unlock()
		r.pe1.received.Store(6)
		start := time.Now()
		for n := range uint64(50) {
			r.pe2.received.Store(n)
			if c := r.Counters(ids); c[1].Received != 5 || c[2].Received != n {
				r.Fatalf("the counters are %+v, want the last of pe1 and %d for pe2", c, n)
			}
			r.Usage()
		}
		r.pe2.Raise(hal.Event{Kind: hal.Expired, ID: 2})
		r.expect(hal.Expired)
		if waited := time.Since(start); waited > answerWait {
			r.Errorf("readers waited %v in all", waited)
		}
		time.Sleep(overdueProblem)
		if u := r.Usage(); u[1].Problem == "" || u[2].Problem != "" {
			r.Errorf("the usage is %+v", u)
		}

		release()
		synctest.Wait()
		r.pe1.received.Store(7)
		if c := r.Counters(ids); c[1].Received != 7 || r.Usage()[1].Problem != "" {
			r.Errorf("afterwards the counters are %+v, and the usage %+v", c, r.Usage())
		}
	})
}
