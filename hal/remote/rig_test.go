package remote

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var quiet = slog.New(slog.DiscardHandler)

// A box is a real Server around a Fake, at the end of a link in memory.
type box struct {
	*haltest.Fake
	server   *Server
	listener *bufconn.Listener
	received atomic.Uint64 // by each session
	old      atomic.Bool   // see Capabilities
	samples  []hal.Sample

	mu    sync.Mutex
	cut   bool
	conns []net.Conn
	hang  chan struct{} // Counters and Usage wait for it, unless it is nil
}

func (b *box) wait() {
	b.mu.Lock()
	hang := b.hang
	b.mu.Unlock()
	if hang != nil {
		<-hang
	}
}

func (b *box) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	b.wait()
	all := b.Fake.Counters(ids)
	for id := range all {
		all[id] = hal.Counters{Received: b.received.Load()}
	}
	return all
}

func (b *box) Usage() []hal.Usage {
	b.wait()
	usage := b.Fake.Usage()
	usage[0].Samples = b.samples
	usage[0].Load = hal.Load{Measured: true, Share: 0.5}
	return usage
}

func (b *box) dial(ctx context.Context, _ string) (net.Conn, error) {
	b.mu.Lock()
	cut := b.cut
	listener := b.listener
	b.mu.Unlock()
	if cut {
		return nil, errors.New("the link is cut")
	}
	conn, err := listener.DialContext(ctx)
	if err == nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.conns = append(b.conns, conn)
	}
	return conn, err
}

// setCut cuts or mends the link, and gives the controller time to notice.
func (b *box) setCut(cut bool) {
	b.mu.Lock()
	b.cut = cut
	for _, conn := range b.conns {
		_ = conn.Close()
	}
	b.mu.Unlock()
	time.Sleep(2 * redialPause)
	synctest.Wait()
}

// A rig is a controller with the cards pe1 and pe2.
type rig struct {
	*testing.T
	*Chassis
	pe1, pe2 *box
	targets  map[string]*target
}

func withRig(t *testing.T, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, targets: map[string]*target{}}
		r.pe1 = r.newBox("pe1")
		r.pe2 = r.newBox("pe2")
		r.open()
		defer func() { labtest.Must(t, r.Close()) }()
		test(r)
	})
}

func (r *rig) newBox(name string) *box {
	b := &box{Fake: haltest.NewFake(2)}
	r.startBox(b)
	r.Cleanup(func() { b.server.Stop(true) })
	card := Card{Name: name, Address: "unix:" + name}
	r.targets[name] = &target{Card: card, credentials: insecure.NewCredentials(), dial: b.dial}
	return b
}

func (r *rig) startBox(b *box) {
	server, err := NewServer(nil, quiet)
	labtest.Must(r, err)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.server = server
	b.listener = bufconn.Listen(1 << 16)
	server.Start(b, b.listener)
}

func (r *rig) open() []hal.Session {
	r.Chassis = NewChassis(haltest.NewFake(8), quiet)
	r.setCards(r.targets)
	return r.Survivors()
}

func upSession(id wire.Discriminator, iface string) hal.Session {
	return hal.Session{
		Path:   hal.Path{Peer: netip.AddrFrom4([4]byte{192, 0, 2, byte(id)}), Interface: iface},
		Packet: wire.Packet{State: wire.Up, MyDiscriminator: id, YourDiscriminator: 99, DetectMult: 3},
		Expect: wire.Packet{State: wire.Up, MyDiscriminator: 99, YourDiscriminator: id, DetectMult: 3},
		Epoch:  ^uint32(0), // so that the next one wraps around
		Memo:   []byte("memo"),
	}
}

func (r *rig) program(s hal.Session) {
	r.Helper()
	labtest.Must(r, r.Program(s))
	synctest.Wait()
}

func (r *rig) takeEvents() []hal.Event {
	var all []hal.Event
	for {
		synctest.Wait()
		select {
		case event := <-r.Events():
			all = append(all, event)
		default:
			return all
		}
	}
}

// expect checks the kinds of the events that wait, and returns them.
func (r *rig) expect(want ...hal.EventKind) []hal.Event {
	r.Helper()
	events := r.takeEvents()
	if !slices.EqualFunc(events, want, func(e hal.Event, kind hal.EventKind) bool { return e.Kind == kind }) {
		r.Fatalf("the events are %+v, want the kinds %v", events, want)
	}
	return events
}

func (r *rig) expectFault(want hal.Fault) {
	r.Helper()
	l := r.expect(hal.PathChanged)[0].Location
	if l.Fault != want {
		r.Fatalf("the location is %+v, want fault %d", l, want)
	}
}

func (r *rig) expectHeld(b *box, id wire.Discriminator, want bool) hal.Session {
	r.Helper()
	synctest.Wait()
	s, held := b.Session(id)
	if held != want {
		r.Fatalf("the card holds session %d: %t", id, held)
	}
	return s
}

// expectGoodbyes checks that a card has sent AdminDown for these sessions, and nothing else.
func (r *rig) expectGoodbyes(b *box, ids ...wire.Discriminator) {
	r.Helper()
	synctest.Wait()
	var got []wire.Discriminator
	for _, p := range b.TakeSent() {
		got = append(got, p.MyDiscriminator)
		if p.State != wire.AdminDown {
			r.Errorf("the card sent %+v", p)
		}
	}
	slices.Sort(got)
	if len(got) != 3*len(ids) || !slices.Equal(slices.Compact(slices.Clone(got)), ids) {
		r.Errorf("the sessions %v said goodbye, want %v", got, ids)
	}
}
