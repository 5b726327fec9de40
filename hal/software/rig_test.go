package software

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

const (
	nearID    = 1
	farID     = 2
	interval  = 100 * time.Millisecond
	detection = 3 * interval

	eth0 = 1
	eth1 = 2
	eth2 = 3
	red  = 4 // eth2 is in the VRF red
)

var (
	near   = netip.MustParseAddr("192.0.2.1")
	far    = netip.MustParseAddr("192.0.2.2")
	peerUp = wire.Packet{
		State: wire.Up, DetectMult: 3, MyDiscriminator: farID, YourDiscriminator: nearID, DesiredMinTx: interval,
	}
	peerDown = wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: farID}
)

type fakeLinks map[int]platform.Link

func (f fakeLinks) Link(index int) (platform.Link, bool) {
	link, ok := f[index]
	return link, ok
}

// A rig plays the sockets and the clock of a loop that does not run. Its one
// session is Up, and not yet programmed.
type rig struct {
	*testing.T
	loop    *loop
	events  chan hal.Event
	entry   entry
	session *session
	sent    []sentPacket
}

// An entry is what a session is programmed from.
type entry struct {
	Session hal.Session
	Route   paths.Route
}

type sentPacket struct {
	wire.Packet
	at      pace.Instant
	payload []byte // if it is signed
}

// A recorder is the loop's outbox.
type recorder struct{ rig *rig }

func (r recorder) Add(_ []byte, _ platform.Headers, payload []byte, _ sockets.Tally) bool {
	sent := sentPacket{Packet: wire.Decode(payload), at: r.rig.loop.now}
	if len(payload) > wire.PacketLen {
		sent.payload = slices.Clone(payload)
	}
	r.rig.sent = append(r.rig.sent, sent)
	return false
}

func (recorder) Flush(pace.Instant) {}
func (recorder) Close()             {}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, events: make(chan hal.Event, 1024), session: &session{}}
	network := fakeLinks{
		eth0: {Name: "eth0"}, eth1: {Name: "eth1"}, eth2: {Name: "eth2", VRF: red},
		red: {Index: red, Name: "red", Kind: "vrf"},
	}
	r.loop = &loop{
		network: network, out: recorder{r},
		events: r.events, demux: newDemux(network), random: rand.NewPCG(1, 2), now: pace.Instant(time.Hour),
	}
	r.entry.Session = hal.Session{
		Path:     hal.Path{Peer: far},
		Packet:   wire.Packet{State: wire.Up, DetectMult: 3, MyDiscriminator: nearID, YourDiscriminator: farID},
		Fallback: wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: nearID},
		Interval: interval, FallbackInterval: time.Second, DetectionTime: detection, Expect: peerUp,
	}
	r.entry.Route = paths.Route{
		Location: hal.Location{Local: near}, Link: eth0, Framed: true,
		Key: paths.Key{Peer: far, Local: near, Scope: eth0, Port: hal.PortSingleHop},
	}
	return r
}

func (r *rig) program() {
	r.loop.execute(command{session: r.session, program: newProgram(r.entry.Session, 0, r.entry.Route)})
	r.pass(0)
}

// pass moves the clock on, and wakes the loop whenever it asks for that.
func (r *rig) pass(d time.Duration) {
	end := r.loop.now + pace.Instant(d)
	for {
		r.loop.heardUntil = r.loop.now
		next := r.loop.schedule.sweep(r.loop.now, r.loop.visit)
		if r.loop.now == end {
			return
		}
		r.loop.now = min(next, end)
	}
}

func (r *rig) lastSent() wire.Packet { return r.sent[len(r.sent)-1].Packet }

// arrival returns a packet as it would come in now, on the session's own path.
func (r *rig) arrival(p wire.Packet) *sockets.Arrival {
	return &sockets.Arrival{Link: eth0, At: r.loop.now, AliveAt: r.loop.now, Datagram: platform.Datagram{
		Src: netip.AddrPortFrom(far, 50000), Dst: netip.AddrPortFrom(near, r.entry.Route.Key.Port),
		TTL: 255, Payload: p.Append(nil),
	}}
}

func (r *rig) receive(p wire.Packet) {
	r.loop.deliver(r.arrival(p))
	r.pass(0)
}

// expectEvents checks that just these kinds were raised since the last call, all in one epoch.
func (r *rig) expectEvents(epoch uint32, kinds ...hal.EventKind) {
	r.Helper()
	if len(r.events) != len(kinds) {
		r.Fatalf("there are %d events, and should be %v", len(r.events), kinds)
	}
	for _, kind := range kinds {
		if event := <-r.events; event.Kind != kind || event.Epoch != epoch {
			r.Fatalf("got %+v, not kind %d in epoch %d", event, kind, epoch)
		}
	}
}

func (r *rig) expectNoEvent() {
	r.Helper()
	r.expectEvents(0)
}
