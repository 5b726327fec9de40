package remote

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// configure names boxes, each given by the name that it was made with.
func (r *rig) configure(boxes map[string]string) {
	targets := map[string]*target{}
	for name, box := range boxes {
		targets[name] = new(*r.targets[box])
		targets[name].Name = name
	}
	r.setCards(targets)
	synctest.Wait()
}

// expectFaults checks the faults of the events that wait, which have to be locations.
func (r *rig) expectFaults(want ...hal.Fault) {
	r.Helper()
	var got []hal.Fault
	for _, event := range r.expect(slices.Repeat([]hal.EventKind{hal.PathChanged}, len(want))...) {
		got = append(got, event.Location.Fault)
	}
	if !slices.Equal(got, want) {
		r.Errorf("the faults are %v, want %v", got, want)
	}
}

func (r *rig) expectOwed(want ...string) {
	r.Helper()
	var got []string
	for _, box := range r.Boxes() {
		if box.Problem != "" {
			got = append(got, box.Address)
		}
	}
	if !slices.Equal(got, want) {
		r.Errorf("%q are owed, want %q", got, want)
	}
}

func withSession(t *testing.T, test func(*rig, hal.Session)) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		r.takeEvents()
		test(r, s)
	})
}

func TestACardThatStopsSaysSoFirst(t *testing.T) {
	withSession(t, func(r *rig, s hal.Session) {
		r.pe1.server.Stop(false)
		r.expectGoodbyes(r.pe1, 1)
		r.program(s)
		pass(time.Hour)
		r.expectFaults(hal.Stopped)
		r.startBox(r.pe1)
		pass(time.Second)
		r.expectFaults(hal.NoFault)
		r.program(s)
		r.expectHeld(r.pe1, 1, true)
	})
}

func TestAReleasedControllerPassesOverAStop(t *testing.T) {
	sent := toEvent(hal.Event{Kind: hal.PathChanged, Location: &hal.Location{Fault: hal.Stopped}})
	if sent.GetKind() <= cardapi.Event_RESET {
		t.Errorf("it would act on %v", sent)
	}
}

func TestAHungControllerDoesNotKeepACardFromStopping(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1, "pe1/eth0"))
		labtest.Must(r, r.Detach())
		_, err := r.client("pe1").Attach(r.Context()) // and it never reads, nor hangs up
		labtest.Must(r, err)
		synctest.Wait()
		start := time.Now()
		r.pe1.server.Stop(false)
		r.expectGoodbyes(r.pe1, 1)
		if took := time.Since(start); took > time.Second {
			r.Errorf("it took %v", took)
		}
		r.startBox(r.pe1)
	})
}

func TestACardKeepsItsSessionsUnderAnotherName(t *testing.T) {
	for name, boxes := range map[string]map[string]string{
		"pe9": {"pe9": "pe1", "pe2": "pe2"},
		"pe2": {"pe2": "pe1", "pe1": "pe2"},
	} {
		withSession(t, func(r *rig, s hal.Session) {
			r.configure(boxes)
			if l := r.expect(hal.PathChanged)[0].Location; l.Interface != name+"/eth0" || l.Fault != hal.NoFault {
				r.Errorf("the location is %+v", l)
			}
			r.program(s) // the agent has yet to hear of the name
			s.Path.Interface = name + "/eth0"
			r.program(s)
			pass(time.Minute)
			r.expect()
			r.expectHeld(r.pe1, 1, true)
			r.expectHeld(r.pe2, 1, false)
			r.expectGoodbyes(r.pe1)
		})
	}
}

func TestTheOldBoxSaysAdminDownBeforeTheSpareSpeaks(t *testing.T) {
	withSession(t, func(r *rig, s hal.Session) {
		spare := r.newBox("spare")
		r.configure(map[string]string{"pe1": "spare"})
		r.expectFaults(hal.Stale)
		pass(redialPause)
		r.expectGoodbyes(r.pe1, 1)
		r.expect()
		pass(flushTimeout)
		r.expectFaults(hal.Stopped, hal.NoFault)
		r.program(s)
		r.expectHeld(spare, 1, true)
		r.expectHeld(r.pe1, 1, false)
	})
}

func TestTheOldBoxDoesNotWaitForASpareThatIsAway(t *testing.T) {
	withSession(t, func(r *rig, _ hal.Session) {
		r.newBox("spare").setCut(true)
		r.configure(map[string]string{"pe1": "spare"})
		pass(moveWait + 2*vacancyTime)
		r.expectGoodbyes(r.pe1, 1)
	})
}

func TestAnotherAddressOfTheSameBoxChangesNothing(t *testing.T) {
	withSession(t, func(r *rig, _ hal.Session) {
		r.targets["again"] = new(*r.targets["pe1"])
		r.targets["again"].Address = "unix:again"
		r.configure(map[string]string{"pe1": "again", "pe2": "pe2"})
		pass(time.Minute)
		r.expectFaults(hal.Stale, hal.NoFault)
		r.expectGoodbyes(r.pe1)
		if boxes := r.Boxes(); len(boxes) != 2 || boxes[0].Address != "unix:again" {
			r.Errorf("the boxes are %+v", boxes)
		}
	})
}

func TestABoxThatLeavesOutOfReachIsOwedItsGoodbye(t *testing.T) {
	for away, told := range map[time.Duration]bool{
		7 * time.Second: true, debtTime - time.Minute: true, debtTime: false,
	} {
		withSession(t, func(r *rig, _ hal.Session) {
			r.pe1.setCut(true)
			r.configure(nil)
			r.expectOwed("unix:pe1")
			pass(retireTime + time.Second)
			r.expectOwed("unix:pe1")

			// The controller is away for most of that time.
			labtest.Must(r, r.Detach())
			boxes := r.Boxes()
			pass(away - retireTime - time.Second)
			r.Chassis = NewChassis(nil, quiet)
			r.SetDialer(r.pe1.dial)
			r.Resume(boxes)
			r.pe1.setCut(false)
			pass(time.Minute)
			r.expectHeld(r.pe1, 1, !told)
			if boxes := r.Boxes(); len(boxes) > 0 {
				r.Errorf("the boxes are %+v", boxes)
			}
		})
	}
}

func TestADebtEndsIfTheBoxReturnsToTheConfiguration(t *testing.T) {
	withSession(t, func(r *rig, s hal.Session) {
		r.pe1.setCut(true)
		r.configure(nil)
		pass(time.Minute)
		labtest.Must(r, r.Remove(1))
		r.takeEvents()
		r.configure(map[string]string{"pe1": "pe1"})
		r.expectOwed()
		r.pe1.setCut(false)
		r.expect(hal.Found)
		r.program(s)
		pass(time.Minute)
		r.expectGoodbyes(r.pe1)
	})
}

func TestABoxThatAnotherControllerHasIsLeftAlone(t *testing.T) {
	withSession(t, func(r *rig, s hal.Session) {
		other := r.second()
		defer func() { labtest.Must(r, other.Close()) }()
		labtest.Must(r, r.Detach())
		vacated := make(chan error)
		go func() {
			time.Sleep(standbyLead)
			vacated <- r.targets["pe1"].vacate(r.Context(), true)
		}()
		pass(takeoverLimit)
		other.program(s)
		if err := <-vacated; !errors.Is(err, errStandby) {
			r.Errorf("the outcome is %v", err)
		}
		r.expectGoodbyes(r.pe1)
	})
}

func TestALocationIsDatedWhenItsCardReturns(t *testing.T) {
	withSession(t, func(r *rig, _ hal.Session) {
		r.pe1.setCut(true)
		pass(time.Minute)
		r.takeEvents()
		mended := time.Now()
		r.pe1.setCut(false)
		if at := r.expect(hal.PathChanged)[0].Time; at.Before(mended) {
			r.Errorf("it is dated %v before the return", mended.Sub(at))
		}
	})
}

func TestAnOldBoxThatCannotBeToldHasFailed(t *testing.T) {
	withSession(t, func(r *rig, _ hal.Session) {
		r.newBox("spare")
		r.pe1.setCut(true)
		r.configure(map[string]string{"pe1": "spare"})
		pass(2 * time.Second)
		r.expect(hal.PathChanged, hal.Reset)
		r.expectOwed("unix:pe1")
	})
}

func TestAStandbyOwesWhatTheActiveControllerCouldNotPay(t *testing.T) {
	withSession(t, func(r *rig, _ hal.Session) {
		standby := r.second()
		defer func() { labtest.Must(r, standby.Close()) }()
		r.pe1.setCut(true)
		labtest.Must(r, r.Detach())
		standby.configure(nil)
		pass(time.Minute)
		r.pe1.setCut(false)
		pass(takeoverLimit)
		r.expectGoodbyes(r.pe1, 1)
	})
}
