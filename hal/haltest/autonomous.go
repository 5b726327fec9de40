package haltest

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// RunAutonomous checks a backend against hal.Autonomous. Setup is as for
// RunAdopter, but reopen is called only if the HAL is a hal.Adopter.
func RunAutonomous(t *testing.T, setup func(*testing.T) (rig Rig, reopen func() hal.HAL)) {
	for _, test := range []struct {
		name string
		run  func(*autonomous)
	}{
		{"ReportsUpAndDown", reportsUpAndDown},
		{"RefusesBadIntents", refusesBadIntents},
		{"OutlivesTheAgent", outlivesTheAgent},
	} {
		t.Run(test.name, func(t *testing.T) {
			rig, reopen := setup(t)
			a := &autonomous{handover: handover{bench: newBench(t, rig), reopen: reopen}}
			a.intent = hal.Intent{ID: nearID, Path: a.session.Path, TX: interval, RX: interval, Multiplier: 5}
			a.up.DetectMult = uint8(detection / interval)
			t.Cleanup(func() { closeLast(t, a.HAL, reopen) })
			test.run(a)
		})
	}
}

// An autonomous is a bench whose backend runs the state machine.
type autonomous struct {
	handover
	intent hal.Intent
}

func (a *autonomous) run(intent hal.Intent) error {
	a.Helper()
	backend, ok := a.HAL.(hal.Autonomous)
	if !ok {
		a.Fatal("the HAL is no hal.Autonomous")
	}
	return backend.Run(intent)
}

// awaitReport returns the next report of a state, and passes over the others.
func (a *autonomous) awaitReport(state wire.State) hal.Event {
	a.Helper()
	for {
		event := a.await(hal.Reported)
		if event.Packet.State == state {
			return event
		}
	}
}

// bringUp runs the session, and plays the peer's handshake. The peer speaks until stop.
func (a *autonomous) bringUp() (stop func() time.Time) {
	a.Helper()
	labtest.Must(a, a.run(a.intent))
	a.up.YourDiscriminator = a.peer.AwaitState(wire.Down).MyDiscriminator
	answer := a.up
	answer.State = wire.Init
	stop = a.peer.Repeat(answer.Append(nil), interval)
	heard := a.peer.AwaitState(wire.Up)
	if heard.DetectMult != a.intent.Multiplier || heard.RequiredMinRx != a.intent.RX || heard.TTL != 255 {
		a.Errorf("the peer heard %+v with TTL %d, for %+v", heard.Packet, heard.TTL, a.intent)
	}
	stop()
	final := a.up
	final.Flags = wire.Final
	a.peer.Send(final)
	stop = a.peer.Repeat(a.up.Append(nil), interval)
	event := a.awaitReport(wire.Up)
	if event.ID != nearID || event.Packet.MyDiscriminator != heard.MyDiscriminator {
		a.Errorf("got %+v for a session that says %+v", event, heard.Packet)
	}
	return stop
}

// expectUndisturbed listens for a detection time, and on until a packet has come.
func (a *autonomous) expectUndisturbed() {
	a.Helper()
	for _, heard := range append(a.peer.During(detection), a.peer.Next()) {
		if heard.State != wire.Up || heard.MyDiscriminator != a.up.YourDiscriminator {
			a.Fatalf("the peer heard %+v", heard.Packet)
		}
	}
}

func reportsUpAndDown(a *autonomous) {
	stop := a.bringUp()
	labtest.Must(a, a.run(a.intent)) // changes nothing
	a.expectUndisturbed()
	stop()
	a.awaitReport(wire.Down)

	labtest.Must(a, a.HAL.Remove(nearID))
	labtest.Must(a, a.HAL.Remove(nearID))
	const slowInterval = time.Second // of a session that is not Up
	labtest.Eventually(a, "silence", func() bool { return len(a.peer.During(slowInterval+quiet)) == 0 })
}

func refusesBadIntents(a *autonomous) {
	bad := a.intent
	bad.Path.Peer = netip.Addr{}
	if a.run(bad) == nil {
		a.Error("a session with no peer was accepted")
	}
	for feature, need := range map[hal.Features]func(*hal.Intent){
		hal.FeaturePadding:   func(i *hal.Intent) { i.PadTo = 1201 },
		hal.FeatureDSCP:      func(i *hal.Intent) { i.DSCP = hal.NewDSCP(0) },
		hal.FeatureHostStack: func(i *hal.Intent) { i.HostStack = true },
		hal.FeatureAuth: func(i *hal.Intent) {
			i.Auth = wire.Auth{Type: wire.SimplePassword, Keys: []wire.Key{{Secret: "x"}}}
		},
	} {
		if a.HAL.Capabilities().Features&feature != 0 {
			continue
		}
		intent := a.intent
		need(&intent)
		if err := a.run(intent); !errors.Is(err, hal.ErrUnsupported) {
			a.Errorf("a session that needs the missing feature %d gives %v", feature, err)
		}
	}
	if held := a.HAL.Usage()[0].Sessions; held != 0 {
		a.Errorf("the backend holds %d sessions that it refused", held)
	}
}

func outlivesTheAgent(a *autonomous) {
	if _, ok := a.HAL.(hal.Adopter); !ok {
		a.Skip("the HAL is no hal.Adopter")
	}
	stop := a.bringUp()
	a.detach()
	a.expectUndisturbed()
	a.HAL = a.reopen()
	labtest.Must(a, a.run(a.intent))
	a.awaitReport(wire.Up)
	a.expectUndisturbed()

	a.detach()
	stop()
	a.peer.AwaitState(wire.Down)
	a.HAL = a.reopen()
	labtest.Must(a, a.run(a.intent))
	a.awaitReport(wire.Down)
}
