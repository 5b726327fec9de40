package mux

import (
	"errors"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func onCard() hal.Session {
	s := upSession(1)
	s.Path.Interface = "pe1/eth0"
	return s
}

// find has the card raise a survivor, and returns that as the agent gets it.
func (r *rig) find(survivor hal.Session) hal.Session {
	r.Helper()
	r.card.Raise(hal.Event{Kind: hal.Found, ID: survivor.ID(), Survivor: &survivor})
	events := r.events()
	if len(events) != 1 || events[0].ID != events[0].Survivor.ID() {
		r.Fatalf("the events are %+v", events)
	}
	return *events[0].Survivor
}

func TestNoEventReachesTheNextHolderOfADiscriminator(t *testing.T) {
	for name, s := range map[string]hal.Session{"host": upSession(1), "card": onCard()} {
		withRig(t, func(r *rig) {
			home := map[string]*backend{"host": r.kernel, "card": r.card}[name]
			r.program(s)
			for range 3 * inboxSize { // so that some wait at each stage of the way
				home.Raise(hal.Event{Kind: hal.Reset, ID: 1})
			}
			time.Sleep(time.Millisecond)
			labtest.Must(r, r.mux.Remove(1))
			r.expectNote(r.program(s), "")
		})
	}
}

func TestAPacketFromJustBeforeItsSessionComesUpAgain(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		programs := len(r.kernel.paths)
		r.kernel.Raise(hal.Event{Kind: hal.Received, ID: 1, Time: time.Now().Add(-time.Microsecond)})
		events := r.events()
		if len(events) > 0 || len(r.kernel.paths) != programs+1 {
			r.Errorf("the events are %+v, after %d programs", events, len(r.kernel.paths))
		}
	})
}

func TestASurvivorTakesTheDiscriminatorOfASessionWithoutAPeer(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		survivor := r.find(onCard())
		r.kernel.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: 8})
		events := r.events()
		if survivor.ID() != 1 || len(events) > 0 {
			r.Fatalf("the survivor is %d, and the events are %+v", survivor.ID(), events)
		}
		labtest.Must(r, r.mux.Remove(1))
		r.expectNote(r.program(survivor), "")
		r.expectIn(r.card, 1)
	})
}

func TestASurvivorKeepsOnlyOnTheWireTheDiscriminatorOfASessionWithAPeer(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		r.kernel.Raise(hal.Event{Kind: hal.Received, ID: 1, Epoch: 7})
		r.events()
		survivor := r.find(onCard())
		r.expectNote(r.program(survivor), "on the wire is 1")
		r.card.set(nil, 4)
		r.expectReceived(survivor.ID(), 4)
		r.expectReceived(1, 0)

		// Once it is free here, a new session can have it on the same card.
		labtest.Must(r, r.mux.Remove(1))
		third := onCard()
		third.Path.Peer = third.Path.Peer.Next()
		r.expectNote(r.program(third), "on the wire is")
		held, _ := r.card.Session(1)
		if held.Path != survivor.Path || r.card.Usage()[0].Sessions != 2 {
			r.Errorf("the card has %+v", held)
		}

		labtest.Must(r, errors.Join(r.mux.Remove(1), r.mux.Remove(survivor.ID())))
		if left := len(r.mux.cards["pe1"].onCard) + len(r.mux.offers) + r.card.Usage()[0].Sessions; left > 0 {
			r.Errorf("%d traces are left", left)
		}
	})
}
