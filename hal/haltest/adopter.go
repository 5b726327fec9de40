package haltest

import (
	"reflect"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// RunAdopter checks a backend that keeps timers against hal.Adopter. Beside a new
// Rig for each test, setup returns a function that opens the backend again, as
// the next agent would. Nobody may have called Survivors on the result. The suite
// detaches each HAL before it opens the next, and closes the last.
func RunAdopter(t *testing.T, setup func(*testing.T) (rig Rig, reopen func() hal.HAL)) {
	for _, test := range []struct {
		name string
		run  func(*handover)
	}{
		{"SurvivorsComeBackWhole", survivorsComeBackWhole},
		{"RaisesAFailureOfTheMeantime", raisesAFailureOfTheMeantime},
		{"RaisesAFailureAgain", raisesAFailureAgain},
		{"AZeroExpectPassesUpTheNextPacket", aZeroExpectPassesUpTheNextPacket},
	} {
		t.Run(test.name, func(t *testing.T) {
			rig, reopen := setup(t)
			h := &handover{bench: newBench(t, rig), reopen: reopen}
			h.session.Epoch = 7
			h.session.Memo = []byte("the agent's own\x00\xff")
			t.Cleanup(func() { closeLast(t, h.HAL, reopen) })
			test.run(h)
		})
	}
}

// closeLast leaves the backend empty. Last is nil if a test ended while detached.
func closeLast(t *testing.T, last hal.HAL, reopen func() hal.HAL) {
	if last == nil {
		last = reopen()
	}
	labtest.Must(t, last.Close())
}

// A handover is a bench whose agent comes and goes. Its HAL is nil in between.
type handover struct {
	*bench
	reopen func() hal.HAL
}

func (h *handover) adopter() hal.Adopter {
	h.Helper()
	adopter, ok := h.HAL.(hal.Adopter)
	if !ok {
		h.Fatal("the HAL is no hal.Adopter")
	}
	return adopter
}

func (h *handover) detach() {
	h.Helper()
	adopter := h.adopter()
	h.HAL = nil
	labtest.Must(h, adopter.Detach())
}

// adopt opens the backend again, checks its one survivor, and programs that.
func (h *handover) adopt() {
	h.Helper()
	h.HAL = h.reopen()
	survivors := h.adopter().Survivors()
	if len(survivors) != 1 || !reflect.DeepEqual(survivors[0], h.session) {
		h.Fatalf("the survivors are %+v, want %+v", survivors, h.session)
	}
	again := h.adopter().Survivors()
	if len(again) > 0 {
		h.Errorf("the survivors came twice: %+v", again)
	}
	h.program()
}

// watch starts the session with its detection timer. The peer speaks until stop.
func (h *handover) watch() (stop func() time.Time) {
	h.Helper()
	h.start()
	stop = h.peer.Repeat(h.up.Append(nil), interval)
	h.session.DetectionTime = detection
	h.program()
	h.settle()
	return stop
}

// expectUpFor listens for a while, and on until two more packets have come.
func (h *handover) expectUpFor(d time.Duration) {
	h.Helper()
	for _, heard := range append(h.peer.During(d), h.peer.Next(), h.peer.Next()) {
		if heard.Packet != h.session.Packet {
			h.Fatalf("the peer heard %+v", heard.Packet)
		}
	}
}

func survivorsComeBackWhole(h *handover) {
	h.session.PeerDiscriminator = farID
	h.watch()
	h.detach()
	h.expectUpFor(2 * detection)
	h.adopt()
	location := h.await(hal.PathChanged).Location
	if location.Fault != hal.NoFault || !location.Durable {
		h.Errorf("the survivor is at %+v", location)
	}
	h.expectUpFor(quiet)
}

// expectLatched checks that the expiry is raised, and holds until it is acted on.
func (h *handover) expectLatched() {
	h.Helper()
	event := h.await(hal.Expired)
	if event.ID != nearID || event.Epoch != h.session.Epoch+1 {
		h.Fatalf("got %+v, want epoch %d", event, h.session.Epoch+1)
	}
	for _, heard := range append(h.peer.During(quiet), h.peer.Next()) {
		if heard.Packet != h.session.Fallback {
			h.Fatalf("said %+v before the failure was acknowledged", heard.Packet)
		}
	}
}

func raisesAFailureOfTheMeantime(h *handover) {
	stop := h.watch()
	h.detach()
	stop()
	h.peer.AwaitState(wire.Down)
	h.adopt()
	h.expectLatched()
	h.session.Epoch++
	h.session.DetectionTime = 0
	h.program()
	h.peer.AwaitState(wire.Up)
}

// An agent may die between reading a failure and acting on it.
func raisesAFailureAgain(h *handover) {
	stop := h.watch()
	stop()
	h.peer.AwaitState(wire.Down)
	h.expectLatched()
	h.detach()
	h.adopt()
	h.expectLatched()
}

// This is how an agent learns that an adopted session is alive now.
func aZeroExpectPassesUpTheNextPacket(h *handover) {
	h.watch()
	h.detach()
	h.adopt()
	h.await(hal.PathChanged)
	h.session.Expect = wire.Packet{}
	h.program()
	event := h.await(hal.Received)
	if event.Packet != h.up || event.Epoch != h.session.Epoch {
		h.Errorf("got %+v, want %+v in epoch %d", event, h.up, h.session.Epoch)
	}
	h.expectNoEvent(quiet)
}
