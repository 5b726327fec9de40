package mux

import (
	"errors"
	"log/slog"
	"reflect"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A carrier is a backend that has sequence numbers, for one session.
type carrier struct {
	*backend
	sequence atomic.Pointer[wire.Sequence]
	resuming atomic.Bool
	makeRoom func() // unless nil, it is the slow part of Offer
}

func (c *carrier) Resuming(wire.Discriminator) bool { return c.resuming.Load() }

func (c *carrier) Sequence(id wire.Discriminator) wire.Sequence {
	if _, held := c.Session(id); !held || c.sequence.Load() == nil {
		return wire.Sequence{}
	}
	return *c.sequence.Load()
}

func (c *carrier) Offer(s hal.Session, from func() wire.Sequence) error {
	if from != nil {
		if c.makeRoom != nil {
			c.makeRoom()
		}
		c.sequence.Store(new(from()))
	}
	return c.backend.Offer(s, nil)
}

// withCarriers runs a test once prepare has filled the backends.
func withCarriers(t *testing.T, prepare func(software *carrier), test func(r *rig, kernel, software *carrier)) {
	labtest.Bubble(t, func(t *testing.T) {
		kernel := &carrier{backend: &backend{Fake: haltest.NewFake(1), features: hal.FeatureAuth}}
		software := &carrier{backend: &backend{Fake: haltest.NewFake(1), features: hal.FeatureAuth}}
		prepare(software)
		r := &rig{T: t, kernel: kernel.backend, software: software.backend, card: &backend{Fake: haltest.NewFake(1)}}
		r.mux = New(Host{Backends: []hal.HAL{kernel, software}}, slog.New(slog.DiscardHandler))
		defer func() { labtest.Must(t, r.mux.Close()) }()
		test(r, kernel, software)
	})
}

func TestSequenceNumbersMoveWithTheSession(t *testing.T) {
	withCarriers(t, func(*carrier) {}, func(r *rig, kernel, software *carrier) {
		s := upSession(1)
		s.Auth = password
		r.program(s)
		down := wire.Sequence{Next: 5, NextKnown: true, Received: 9, ReceivedKnown: true}
		kernel.sequence.Store(&down)
		kernel.set(errTunnel, 0)
		r.program(s)
		if got := software.Sequence(1); got != down {
			r.Errorf("software starts from %+v", got)
		}

		// It moves back by itself.
		up := wire.Sequence{Next: 50, NextKnown: true}
		software.sequence.Store(&up)
		kernel.set(nil, 0)
		time.Sleep(reviewInterval + reviewRest)
		r.events()
		if got := r.expectIn(r.kernel, 1); !reflect.DeepEqual(got, s) || kernel.Sequence(1) != up {
			r.Errorf("the kernel has %+v, and starts from %+v", got, kernel.Sequence(1))
		}
	})
}

func TestAMoveThatTakesLongRepeatsNoSequenceNumbers(t *testing.T) {
	withCarriers(t, func(*carrier) {}, func(r *rig, kernel, software *carrier) {
		s := upSession(1)
		s.Auth = password
		kernel.set(errTunnel, 0)
		r.program(s)
		r.events()
		software.sequence.Store(&wire.Sequence{Next: 50, NextKnown: true})

		later := wire.Sequence{Next: 55, NextKnown: true}
		kernel.makeRoom = func() { software.sequence.Store(&later) }
		kernel.set(nil, 0)
		r.program(s)
		if got := kernel.Sequence(1); got != later {
			r.Errorf("the kernel starts from %+v, and software had reached %+v", got, later)
		}
	})
}

func TestASurvivorMovesOnceItHasResumed(t *testing.T) {
	withCarriers(t, func(software *carrier) {
		labtest.Must(t, software.Program(upSession(1)))
		software.resuming.Store(true)
	}, func(r *rig, _, software *carrier) {
		r.program(r.mux.Survivors()[0])
		time.Sleep(3 * reviewRest)
		r.events()
		r.expectIn(r.software, 1)
		software.resuming.Store(false)
		time.Sleep(reviewRest)
		r.events()
		r.expectIn(r.kernel, 1)
	})
}

func TestAnErrorOfTheBestBackendIsNotTriedAway(t *testing.T) {
	withCarriers(t, func(*carrier) {}, func(r *rig, kernel, _ *carrier) {
		r.program(upSession(1))
		trouble := errors.New("the session is half installed")
		kernel.set(trouble, 0)
		before := len(kernel.paths)
		err := r.mux.Program(upSession(1))
		_, held := kernel.Session(1)
		if tries := len(kernel.paths) - before; !errors.Is(err, trouble) || held || tries != 1 {
			r.Errorf("after %d tries the error is %v, and that it is held is %t", tries, err, held)
		}
	})
}

func TestASilencedSessionIsSentForUntilItHasMoved(t *testing.T) {
	for _, outcome := range []string{"moved", "removed", "taken back"} {
		withRig(t, func(r *rig) {
			s := upSession(1)
			r.program(s)
			r.events()
			if outcome != "taken back" {
				r.kernel.set(errTunnel, 0)
			}
			silenced := &hal.Location{Fault: hal.Refused, Stack: "an IPsec policy covers it"}
			r.kernel.Raise(hal.Event{Kind: hal.PathChanged, ID: 1, Location: silenced})
			synctest.Wait()
			standIn, held := r.software.Session(1)
			if !held || standIn.DetectionTime != 0 || standIn.Interval != s.Interval {
				t.Fatalf("at once software has %+v", standIn)
			}
			if outcome == "removed" {
				labtest.Must(t, r.mux.Remove(1))
			}
			time.Sleep(standInLull + reviewRest)
			events := r.events()
			got, held := r.software.Session(1)
			if held != (outcome == "moved") {
				t.Errorf("%s, software has %+v", outcome, got)
			}
			if held && (!reflect.DeepEqual(got, s) || len(events) != 1 ||
				events[0].Location.Note != errTunnel.Error()) {
				t.Errorf("software has %+v, and the agent gets %+v", got, events)
			}
		})
	}
}
