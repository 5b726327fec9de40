// Package haltest checks a backend against the contract of package hal, on a
// real link with a scripted peer. It also has a Fake, for testing what sits
// above a HAL.
package haltest

import (
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A Rig is a backend with one link, whose far end the suite plays.
type Rig struct {
	HAL hal.HAL
	// Interface is the backend's name for the link, and Near its address there.
	Interface string
	Near      netip.Addr
	// Far is the suite's address, in the same subnet.
	Far netip.Addr
	// Enter runs a function where Far can be bound. Nil means right here.
	Enter func(func() error) error
}

// Run runs the suite, with a new Rig for each test. Setup closes the HAL when
// its test ends.
func Run(t *testing.T, setup func(*testing.T) Rig) {
	for _, test := range []struct {
		name string
		run  func(*bench)
	}{
		{"RepeatsThePacket", repeatsThePacket},
		{"JittersTheInterval", jittersTheInterval},
		{"FollowsTheInterval", followsTheInterval},
		{"SendsInOrder", sendsInOrder},
		{"Removes", removes},
		{"RefusesBadSessions", refusesBadSessions},
		{"ReportsAMissingInterface", reportsAMissingInterface},
		{"Pads", pads},
		{"Marks", marks},
		{"Multihop", multihop},
		{"PassesUpOnlyNews", passesUpOnlyNews},
		{"ExpiresAndLatches", expiresAndLatches},
		{"LatchesThePeersDown", latchesThePeersDown},
		{"DiscardsByReason", discardsByReason},
		{"AcceptsOddButValidPackets", acceptsOddButValidPackets},
		{"ReportsUnmatchedPackets", reportsUnmatchedPackets},
		{"SurvivesAFloodOfNews", survivesAFloodOfNews},
		{"Authenticates", authenticates},
		{"SignsWithAnyKey", signsWithAnyKey},
		{"KeepsTheSequenceWindow", keepsTheSequenceWindow},
		{"CountsSkippedNumbers", countsSkippedNumbers},
	} {
		t.Run(test.name, func(t *testing.T) {
			rig := setup(t)
			t.Cleanup(func() { _ = rig.HAL.Remove(nearID) })
			test.run(newBench(t, rig))
		})
	}
}

const (
	nearID    = 1001
	farID     = 2002
	interval  = 40 * time.Millisecond
	detection = 600 * time.Millisecond
	quiet     = 6 * interval // long enough to show that nothing comes
)

// A bench is a Rig with one session that is Up at both ends, not yet programmed.
type bench struct {
	*testing.T
	Rig
	session hal.Session
	up      wire.Packet // what the peer says
	peer    *Peer
}

func newBench(t *testing.T, rig Rig) *bench {
	if rig.Enter == nil {
		rig.Enter = func(f func() error) error { return f() }
	}
	b := &bench{T: t, Rig: rig}
	b.up = wire.Packet{
		State:             wire.Up,
		DetectMult:        3,
		MyDiscriminator:   farID,
		YourDiscriminator: nearID,
		DesiredMinTx:      interval,
		RequiredMinRx:     interval,
	}
	b.session = hal.Session{
		Path:       hal.Path{Peer: rig.Far, Interface: rig.Interface},
		SourcePort: 50123,
		Packet: wire.Packet{
			State: wire.Up, DetectMult: 3,
			MyDiscriminator: nearID, YourDiscriminator: farID, DesiredMinTx: interval, RequiredMinRx: interval,
		},
		Fallback: wire.Packet{
			State: wire.Down, Diagnostic: wire.DetectionTimeExpired, DetectMult: 3,
			MyDiscriminator: nearID, DesiredMinTx: time.Second, RequiredMinRx: interval,
		},
		Interval:         interval,
		FallbackInterval: 2 * interval,
		Expect:           b.up,
	}
	b.peer = NewPeer(t, rig.Enter, netip.AddrPortFrom(rig.Far, hal.PortSingleHop), rig.Near)
	return b
}

func (b *bench) program() {
	b.Helper()
	labtest.Must(b, b.HAL.Program(b.session))
}

// start programs the session, and waits until it is on the wire.
func (b *bench) start() *hal.Location {
	b.Helper()
	b.program()
	for {
		location := b.await(hal.PathChanged).Location
		if location.Fault == hal.NoFault {
			b.peer.Next()
			return location
		}
	}
}

// settle waits until the backend has carried out the calls so far.
func (b *bench) settle() {
	b.Helper()
	marker := b.session.Packet
	marker.Flags = wire.Final
	labtest.Must(b, b.HAL.Send(marker))
	b.peer.Await("a Final", func(h Heard) bool { return h.Flags.Has(wire.Final) })
}

// await returns the next event of a kind. Any other but a change of path is an error.
func (b *bench) await(kind hal.EventKind) hal.Event {
	b.Helper()
	for timeout := time.After(labtest.Patience); ; {
		select {
		case event := <-b.HAL.Events():
			if event.Kind == kind {
				return event
			}
			if event.Kind != hal.PathChanged {
				b.Fatalf("got %+v while waiting for an event of kind %d", event, kind)
			}
		case <-timeout:
			b.Fatalf("no event of kind %d came", kind)
		}
	}
}

func (b *bench) expectNoEvent(d time.Duration) {
	b.Helper()
	select {
	case event := <-b.HAL.Events():
		b.Fatalf("unexpected event %+v", event)
	case <-time.After(d):
	}
}

func (b *bench) counters() hal.Counters {
	return b.HAL.Counters([]wire.Discriminator{nearID})[nearID]
}

func (b *bench) drops(reason wire.Discard) (total uint64) {
	for _, usage := range b.HAL.Usage() {
		total += usage.Drops[reason]
	}
	return total
}

// expectDiscard sends a payload and waits for it to be counted under reason.
func (b *bench) expectDiscard(reason wire.Discard, payload []byte) {
	b.Helper()
	before := b.drops(reason)
	b.peer.SendRaw(payload)
	labtest.Eventually(b, "a drop for "+reason.String(), func() bool { return b.drops(reason) == before+1 })
}

// lacks reports whether the backend lacks a feature, and checks that it then
// refuses the session.
func (b *bench) lacks(feature hal.Features) bool {
	b.Helper()
	if b.HAL.Capabilities().Features&feature != 0 {
		return false
	}
	if err := b.HAL.Program(b.session); err == nil {
		location := b.await(hal.PathChanged).Location
		if location.Fault != hal.Refused {
			b.Errorf("a session that needs a missing feature was not refused: %+v", location)
		}
	}
	return true
}
