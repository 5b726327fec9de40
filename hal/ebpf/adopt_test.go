package ebpf

import (
	"bytes"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestMain(m *testing.M) {
	_ = lab.Isolate() // without it, the tests that need the kernel skip
	m.Run()
}

const interval = 10 * time.Millisecond

// A rig is a backend with one session, not yet programmed, and that session's peer.
type rig struct {
	*testing.T
	*backend
	near    *lab.Host
	logged  bytes.Buffer // may be read while the backend is stopped
	session hal.Session
	peer    *haltest.Peer
}

func newRig(t *testing.T, state wire.State, options Options) *rig {
	labtest.NeedRoot(t)
	near := labtest.Self(t)
	far := labtest.Host(t)
	labtest.Must(t, lab.Join(near, "eth0", far, "eth0"))
	labtest.Must(t, near.AddAddresses("eth0", "192.0.2.1/24"))
	labtest.Must(t, far.AddAddresses("eth0", "192.0.2.2/24"))
	network, err := platform.OpenNetwork()
	labtest.Must(t, err)
	t.Cleanup(network.Close)

	r := &rig{T: t, near: near}
	r.open(network, options)
	t.Cleanup(func() { labtest.Must(t, r.Close()) })
	farEnd := netip.MustParseAddrPort("192.0.2.2:3784")
	r.peer = haltest.NewPeer(t, far.Do, farEnd, netip.MustParseAddr("192.0.2.1"))
	r.session = hal.Session{
		Path: hal.Path{Peer: farEnd.Addr()}, SourcePort: 50000,
		Packet:   wire.Packet{State: state, DetectMult: 3, MyDiscriminator: 1, YourDiscriminator: 2},
		Fallback: wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: 1},
		Expect:   wire.Packet{State: wire.Up, DetectMult: 3, MyDiscriminator: 2, YourDiscriminator: 1},
		Interval: interval, FallbackInterval: interval,
	}
	return r
}

func (r *rig) open(network *platform.Network, options Options) {
	h, err := Open(network, slog.New(slog.NewTextHandler(&r.logged, nil)), options)
	labtest.Must(r, err)
	r.backend = h.(*backend)
}

func (r *rig) start() {
	labtest.Must(r, r.Program(r.session))
	r.peer.Next()
}

// restart leaves the kernel to itself while absent runs, and then adopts it.
func (r *rig) restart(absent func()) {
	r.stop()
	absent()
	labtest.Must(r, r.release())
	r.open(r.network, Options{})
}

// expect checks and returns the next event that is not about the path.
func (r *rig) expect(kind hal.EventKind, epoch uint32) hal.Event {
	r.Helper()
	timeout := time.After(labtest.Patience)
	for {
		select {
		case event := <-r.Events():
			if event.Kind == hal.PathChanged {
				continue
			}
			if event.Kind != kind || event.Epoch != epoch {
				r.Fatalf("got %+v, not kind %d in epoch %d", event, kind, epoch)
			}
			return event
		case <-timeout:
			r.Fatalf("no event of kind %d came", kind)
		}
	}
}

// expectProofOfLife programs a zero Expect, and waits for the peer's usual packet.
func (r *rig) expectProofOfLife(epoch uint32) {
	r.Helper()
	s := r.session
	s.Expect = wire.Packet{}
	s.DetectionTime = 0
	s.Epoch = epoch
	labtest.Must(r, r.Program(s))
	stop := r.peer.Repeat(r.session.Expect.Append(nil), interval)
	defer stop()
	r.expect(hal.Received, epoch)
}

func TestAZeroExpectPassesUpTheNextPacket(t *testing.T) {
	for _, state := range []wire.State{wire.AdminDown, wire.Down, wire.Init, wire.Up} {
		t.Run(state.String(), func(t *testing.T) {
			r := newRig(t, state, Options{})
			r.start()
			r.restart(func() { r.peer.Send(r.session.Expect) })
			r.expectProofOfLife(0)
		})
	}
}

func TestAnAbandonedSessionHearsAgain(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.start()
	r.restart(func() {
		r.pacer.timeout = func() time.Duration { return 0 }
		labtest.Must(t, r.pacer.heartbeat())
		r.peer.AwaitState(wire.AdminDown)
	})
	r.expect(hal.Abandoned, 1)
	r.expectProofOfLife(1)
}

func TestAFailureIsRaisedOnceToEachAgentUntilOneActs(t *testing.T) {
	// The values of enum report: the ring was full, is being written, or has it.
	for report, name := range []string{"unreported", "reporting", "reported"} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, wire.Up, Options{})
			r.session.DetectionTime = 5 * interval
			r.session.FallbackInterval = 0
			labtest.Must(t, r.Program(r.session))
			r.expect(hal.Expired, 1)
			r.restart(func() {
				var state bpfSession
				labtest.Must(t, r.tables.sessions.Get(0, &state))
				state.Report = uint8(report)
				labtest.Must(t, r.tables.sessions.Put(0, &state))
			})
			r.expect(hal.Expired, 1)
			r.expectProofOfLife(1)
			r.restart(func() {})
			r.expectProofOfLife(1)
		})
	}
}

func TestARecordWithoutItsCommandInventsNoFailure(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Epoch = 1<<32 - 1 // so the zero of an empty slot is a later one
	r.restart(func() {
		labtest.Must(t, r.tables.makeRoom(0))
		labtest.Must(t, r.tables.records.Put(0, new((&record{Session: r.session}).encode())))
	})
	r.peer.AwaitState(wire.Up)
	r.expectProofOfLife(r.session.Epoch)
}
