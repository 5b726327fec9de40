package remote

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/internal/mux"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var quiet = slog.New(slog.DiscardHandler)

// A box is a real Server around a Fake, at the end of a link in memory.
type box struct {
	*haltest.Fake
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
	return usage
}

func (b *box) dial(ctx context.Context, _ string) (net.Conn, error) {
	b.mu.Lock()
	cut := b.cut
	b.mu.Unlock()
	if cut {
		return nil, errors.New("the link is cut")
	}
	conn, err := b.listener.DialContext(ctx)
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
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, targets: map[string]*target{}}
		r.pe1 = r.newBox("pe1")
		r.pe2 = r.newBox("pe2")
		r.open()
		defer func() { labtest.Must(t, r.Close()) }()
		test(r)
	})
}

func (r *rig) newBox(name string) *box {
	b := &box{Fake: haltest.NewFake(2), listener: bufconn.Listen(1 << 16)}
	server, err := NewServer(nil, quiet)
	labtest.Must(r, err)
	server.Start(b, b.listener)
	r.Cleanup(func() { server.Stop(true) })
	r.targets[name] = &target{authority: name, credentials: insecure.NewCredentials(), dial: b.dial}
	return b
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
	synctest.Wait()
	var all []hal.Event
	for len(r.Events()) > 0 {
		all = append(all, <-r.Events())
	}
	return all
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
	if len(got) != goodbyes*len(ids) || !slices.Equal(slices.Compact(slices.Clone(got)), ids) {
		r.Errorf("the sessions %v said goodbye, want %v", got, ids)
	}
}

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
		if next := p.after(linkLost); next == running || next == refused || next.holdsSurvivor() {
			t.Errorf("phase %d needs a link after losing it", p)
		}
	}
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
