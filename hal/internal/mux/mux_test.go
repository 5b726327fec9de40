package mux

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A backend is a Fake that can refuse and count. It serves as a card too.
type backend struct {
	*haltest.Fake
	features hal.Features

	mu       sync.Mutex
	refusal  error
	received uint64 // by each session
	paths    []hal.Path
}

func (b *backend) set(refusal error, received uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refusal = refusal
	b.received = received
}

func (b *backend) Program(s hal.Session) error {
	if err := b.Offer(s, nil); err != nil {
		return errors.Join(err, b.Remove(s.ID()))
	}
	return nil
}

func (b *backend) Offer(s hal.Session, _ func() wire.Sequence) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.paths = append(b.paths, s.Path)
	if err := errors.Join(b.refusal, hal.Capabilities{Name: "test", Features: b.features}.Check(s)); err != nil {
		return err
	}
	return b.Fake.Program(s)
}

func (*backend) Sequence(wire.Discriminator) wire.Sequence { return wire.Sequence{} }
func (*backend) Resuming(wire.Discriminator) bool          { return false }
func (*backend) Adopt(wire.Discriminator)                  {}

func (b *backend) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := b.Fake.Counters(ids)
	for id := range all {
		all[id] = hal.Counters{Received: b.received}
	}
	return all
}

func (b *backend) LastCounters(id wire.Discriminator) hal.Counters {
	return b.Counters([]wire.Discriminator{id})[id]
}

func (b *backend) NextEvents(ctx context.Context) []hal.Event {
	select {
	case <-ctx.Done():
		return nil
	case event := <-b.Events():
		return []hal.Event{event}
	}
}

// A rig is a multiplexer over a kernel with room for one session and no
// authentication, software, and the card pe1.
type rig struct {
	*testing.T
	mux                    *Mux
	kernel, software, card *backend
}

func withRig(t *testing.T, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{
			T:        t,
			kernel:   &backend{Fake: haltest.NewFake(1)},
			software: &backend{Fake: haltest.NewFake(8), features: hal.FeatureAuth},
			card:     &backend{Fake: haltest.NewFake(8)},
		}
		r.open()
		defer func() { labtest.Must(t, r.mux.Close()) }()
		test(r)
	})
}

func (r *rig) open() {
	r.mux = New(Host{Backends: []hal.HAL{r.kernel, r.software}}, slog.New(slog.DiscardHandler))
	r.mux.NameCards(map[string]Card{"pe1": r.card})
}

var (
	errTunnel = fmt.Errorf("a tunnel is %w", hal.ErrUnsupported)
	password  = wire.Auth{Type: wire.SimplePassword, Keys: []wire.Key{{Secret: "x"}}}
)

func upSession(id wire.Discriminator) hal.Session {
	return hal.Session{
		Path:             hal.Path{Peer: netip.AddrFrom4([4]byte{192, 0, 2, byte(id)}), Interface: "eth0"},
		Packet:           wire.Packet{State: wire.Up, MyDiscriminator: id},
		Interval:         time.Millisecond,
		DetectionTime:    time.Second,
		Fallback:         wire.Packet{State: wire.Down, MyDiscriminator: id},
		FallbackInterval: time.Second,
		Epoch:            7,
	}
}

// program returns the events that programming causes.
func (r *rig) program(s hal.Session) []hal.Event {
	r.Helper()
	labtest.Must(r, r.mux.Program(s))
	return r.events()
}

func (r *rig) events() []hal.Event {
	var all []hal.Event
	for {
		synctest.Wait()
		select {
		case event := <-r.mux.Events():
			all = append(all, event)
		default:
			return all
		}
	}
}

// expectIn checks that a session is in one place and no other, and returns it.
func (r *rig) expectIn(home *backend, id wire.Discriminator) hal.Session {
	r.Helper()
	for name, b := range map[string]*backend{"kernel": r.kernel, "software": r.software, "card": r.card} {
		if _, held := b.Session(id); held != (b == home) {
			r.Fatalf("%s holds session %d: %t", name, id, held)
		}
	}
	s, _ := home.Session(id)
	return s
}

// expectNote checks that events are one location with no fault, and its note.
func (r *rig) expectNote(events []hal.Event, note string) {
	r.Helper()
	if len(events) != 1 || events[0].Kind != hal.PathChanged {
		r.Fatalf("the events are %+v, want one location", events)
	}
	l := events[0].Location
	if l.Fault != hal.NoFault || !strings.Contains(l.Note, note) || note == "" && l.Note != "" {
		r.Fatalf("the location is %+v, want the note %q", l, note)
	}
}

func (r *rig) expectReceived(id wire.Discriminator, want uint64) {
	r.Helper()
	if got := r.mux.Counters([]wire.Discriminator{id})[id].Received; got != want {
		r.Errorf("session %d has received %d packets, want %d", id, got, want)
	}
}

// located returns a location event of session 1.
func located(l hal.Location) hal.Event {
	return hal.Event{Kind: hal.PathChanged, ID: 1, Location: &l}
}

func TestAuthenticationComesAndGoes(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1)
		r.expectNote(r.program(s), "")
		r.kernel.set(nil, 10)

		s.Auth = password
		r.expectNote(r.program(s), "authentication")
		r.expectIn(r.software, 1)
		r.kernel.set(nil, 0)
		r.software.set(nil, 5)
		r.expectReceived(1, 15)

		s.Auth = wire.Auth{}
		r.expectNote(r.program(s), "")
		got := r.expectIn(r.kernel, 1)
		if got.Epoch != s.Epoch || got.Packet != s.Packet {
			r.Errorf("the kernel has %+v", got)
		}
		r.expectReceived(1, 15)
	})
}

func TestAPathBecomesATunnelAndBack(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		r.kernel.set(errTunnel, 0)
		r.kernel.Raise(located(hal.Location{Fault: hal.Refused}))
		r.expectNote(r.events(), "tunnel")
		r.expectIn(r.software, 1)

		// While its detection time runs on a broken path, it stays.
		r.kernel.set(nil, 0)
		r.software.Raise(located(hal.Location{Fault: hal.NoRoute}))
		time.Sleep(2 * reviewInterval)
		r.events()
		r.expectIn(r.software, 1)

		r.software.Raise(located(hal.Location{}))
		r.expectNote(r.events(), "")
		r.expectIn(r.kernel, 1)
	})
}

func TestFreedRoomIsUsed(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		s := upSession(2)
		s.Auth = password
		r.program(s)
		r.expectNote(r.program(upSession(2)), "no capacity left")
		labtest.Must(r, r.mux.Remove(1))
		time.Sleep(reviewRest)
		r.expectNote(r.events(), "")
		r.expectIn(r.kernel, 2)
	})
}

func TestARefusalEndsInSilence(t *testing.T) {
	withRig(t, func(r *rig) {
		r.kernel.set(errTunnel, 0)
		r.program(upSession(1))
		r.kernel.set(errors.New("it is broken"), 0)
		r.program(upSession(1))
		r.expectIn(r.software, 1)
		r.kernel.set(nil, 0)
		time.Sleep(reviewRest + reviewInterval)
		r.expectNote(r.events(), "")
		r.expectIn(r.kernel, 1)
	})
}

func TestAMoveKeepsTheSourceThatWasFound(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1)
		r.program(s)
		source := netip.MustParseAddr("192.0.2.99")
		r.kernel.Raise(located(hal.Location{Interface: "eth0", Local: source}))
		r.events()
		s.Auth = password
		r.program(s)
		got := r.expectIn(r.software, 1)
		if r.software.paths[0].Local != source || got.Path != s.Path {
			r.Errorf("software was given %v", r.software.paths)
		}
	})
}

func TestALatchOutlastsAMove(t *testing.T) {
	for _, when := range []string{"before", "after"} {
		t.Run("reported "+when, func(t *testing.T) {
			withRig(t, func(r *rig) {
				s := upSession(1)
				r.program(s)
				s.Auth = password
				if when == "after" {
					r.program(s)
				}
				r.kernel.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: 8})
				events := r.events()
				if len(events) != 1 || events[0].Kind != hal.Expired || events[0].Epoch != 8 {
					r.Fatalf("the events are %+v", events)
				}
				if when == "before" {
					r.program(s)
				}
				for range 2 {
					got := r.expectIn(r.software, 1)
					if got.Packet != s.Fallback || got.Interval != s.FallbackInterval || got.Epoch != 8 {
						r.Fatalf("software has %+v before the agent has acted", got)
					}
					r.program(s) // with the old epoch
				}
				r.software.TakeSent()
				labtest.Must(r, r.mux.Send(s.Packet))
				sent := r.software.TakeSent()
				if len(sent) > 0 {
					r.Errorf("it said %+v while latched", sent)
				}

				s.Epoch = 8
				r.program(s)
				got := r.expectIn(r.software, 1)
				if got.Packet != s.Packet {
					r.Errorf("software has %+v after the agent has acted", got)
				}
			})
		})
	}
}

func TestALatchedSessionWaitsToMoveUp(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		s := upSession(2)
		r.program(s)
		r.software.Raise(hal.Event{Kind: hal.Expired, ID: 2, Epoch: 8})
		r.events()
		labtest.Must(r, r.mux.Remove(1))
		time.Sleep(2 * reviewInterval)
		r.program(s)
		r.expectIn(r.software, 2)
		s.Epoch = 8
		r.program(s)
		r.expectIn(r.kernel, 2)
	})
}

func TestLateEventsOfAFormerPlace(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1)
		r.program(s)
		s.Auth = password
		r.program(s)
		packet := hal.Event{Kind: hal.Received, ID: 1, Epoch: 7, Time: time.Now()}
		r.kernel.Raise(located(hal.Location{}))
		r.kernel.Raise(packet)
		r.card.Raise(packet) // where it never was
		events := r.events()
		if len(events) != 1 || events[0].Kind != hal.Received {
			r.Errorf("the events are %+v, want the kernel's packet", events)
		}
		time.Sleep(time.Millisecond)
		r.software.Raise(hal.Event{Kind: hal.Received, ID: 1, Epoch: 7})
		r.events()
		r.kernel.Raise(packet)
		r.kernel.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: 8})
		events = r.events()
		if len(events) > 0 {
			r.Errorf("an overtaken packet, or a failure after the move, came up: %+v", events)
		}
	})
}

func TestBetweenTheHostAndACard(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1)
		r.program(s)
		r.kernel.set(nil, 3)
		s.Path.Interface = "pe1/eth0"
		r.program(s)
		r.expectIn(r.card, 1)
		r.kernel.set(nil, 0)
		r.card.set(nil, 4)
		r.program(upSession(1))
		r.expectIn(r.kernel, 1)
		r.expectReceived(1, 7)

		s.Path.Interface = "pe9/eth0"
		if err := r.mux.Program(s); !errors.Is(err, hal.ErrUnsupported) {
			r.Errorf("an unknown card gives %v", err)
		}
		r.expectIn(&backend{Fake: haltest.NewFake(0)}, 1)
		if len(r.mux.sessions) > 0 {
			r.Errorf("a refused session is remembered: %v", r.mux.sessions)
		}
	})
}

func TestASurvivorMovesToo(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1))
		labtest.Must(r, r.mux.Detach())
		r.open()
		survivors := r.mux.Survivors()
		if len(survivors) != 1 || len(r.mux.Survivors()) != 0 {
			r.Fatalf("the survivors are %+v, want one once", survivors)
		}
		r.events()
		r.kernel.set(errTunnel, 0)
		r.kernel.Raise(located(hal.Location{Fault: hal.Refused}))
		r.expectNote(r.events(), "tunnel")
		r.expectIn(r.software, 1)
	})
}
