package remote

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const takeoverLimit = 5 * time.Second

// second returns another controller of the same cards. The caller ends it.
func (r *rig) second() *rig {
	other := &rig{T: r.T, pe1: r.pe1, pe2: r.pe2, targets: r.targets}
	other.open()
	return other
}

// client returns a bare connection to a card.
func (r *rig) client(card string) cardapi.CardClient {
	conn, err := r.targets[card].connect()
	labtest.Must(r, err)
	r.Cleanup(func() { _ = conn.Close() })
	return cardapi.NewCardClient(conn)
}

func (r *rig) expectStandby(want bool) {
	r.Helper()
	synctest.Wait()
	for _, usage := range r.Usage()[1:] {
		if strings.Contains(usage.Problem, "standby") != want || !want && usage.Problem != "" {
			r.Fatalf("%s has the problem %q", usage.Name, usage.Problem)
		}
	}
}

func TestASecondControllerWaitsItsTurn(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		r.takeEvents()
		standby := r.second()
		standby.program(upSession(2, "pe1/eth0"))
		time.Sleep(time.Minute)
		r.expect()
		standby.expectStandby(true)
		if l := standby.expect(hal.PathChanged)[0].Location; !strings.Contains(l.Detail, "standby") {
			r.Errorf("the standby's session is at %+v", l)
		}
		r.expectHeld(r.pe1, 2, false)

		// The loss of both connections changes no roles.
		for range 5 {
			r.pe1.setCut(true)
			time.Sleep(redialPause / 3)
			r.pe1.setCut(false)
			time.Sleep(time.Second)
			r.expectStandby(false)
		}
		labtest.Must(r, standby.Close())
		r.expectHeld(r.pe1, 1, true)

		standby = r.second()
		labtest.Must(r, r.Detach())
		r.Chassis = standby.Chassis
		time.Sleep(takeoverLimit)
		r.expectStandby(false)
		if survivor := r.expect(hal.Found)[0].Survivor; survivor.Path != s.Path {
			r.Errorf("the survivor is %+v", survivor)
		}
	})
}

func TestAControllerThatHangsLosesTheCard(t *testing.T) {
	withRig(t, func(r *rig) {
		labtest.Must(r, r.Detach())
		hung, err := r.client("pe1").Attach(r.Context())
		labtest.Must(r, err)
		_, err = hung.Recv()
		labtest.Must(r, err)
		r.open()
		if problem := r.Usage()[1].Problem; !strings.Contains(problem, "standby") {
			r.Errorf("the problem is %q", problem)
		}
		time.Sleep(takeoverLimit)
		r.expectStandby(false)

		_ = hung.Send(programCommand(upSession(7, "eth0")))
		r.expectHeld(r.pe1, 7, false)
		// Released controllers know this answer by its text.
		_, err = hung.Recv()
		if !errors.Is(err, status.Error(codes.Aborted, "another controller has attached")) || !wasDisplaced(err) {
			r.Errorf("the controller that resumes is told %v", err)
		}
	})
}

func TestAControllerThatStalledBelievesNothingInTheLink(t *testing.T) {
	withRig(t, func(r *rig) {
		r.program(upSession(1, "pe1/eth0"))
		r.takeEvents()
		c := r.cardAtLocked("unix:pe1")
		c.mu.Lock()
		c.link.probedAt = time.Now().Add(-time.Minute)
		c.mu.Unlock()
		r.pe1.Raise(hal.Event{Kind: hal.Received, ID: 1, Packet: upSession(1, "").Expect})
		r.expectFault(hal.Stale)
	})
}

func TestASessionThatAnotherControllerChangedIsASurvivor(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		cutOff := *r.targets["pe1"]
		cutOff.dial = (&box{cut: true}).dial
		r.setCards(map[string]*target{"pe1": &cutOff, "pe2": r.targets["pe2"]})
		r.pe1.setCut(false) // which ends the connection that there is
		other := r.second()
		failed := s
		failed.Epoch++
		failed.Packet.State = wire.Down
		time.Sleep(takeoverLimit)
		other.program(s)
		other.program(failed)
		labtest.Must(r, other.Detach())
		r.takeEvents()

		r.setCards(r.targets)
		time.Sleep(takeoverLimit)
		if survivor := r.expect(hal.Found)[0].Survivor; survivor.Packet.State != wire.Down {
			r.Errorf("the survivor is %+v", survivor)
		}
		r.program(s)
		if held := r.expectHeld(r.pe1, 1, true); held.Packet.State != wire.Down {
			r.Errorf("the old state has reached the card: %+v", held)
		}
	})
}

func TestANewSessionIsNotTakenForAnAdoption(t *testing.T) {
	withRig(t, func(r *rig) {
		survivor := upSession(1, "pe1/eth0")
		r.program(survivor)
		labtest.Must(r, r.Detach())
		r.open()
		fresh := survivor
		fresh.Packet.State = wire.Down
		r.program(fresh)
		labtest.Must(r, r.Remove(1))
		if held := r.expectHeld(r.pe1, 1, true); held.Packet.State != wire.Up {
			r.Errorf("the survivor has become %+v", held)
		}
		r.program(survivor)
		r.expectFault(hal.NoFault)
	})
}

// An oldCard answers as one that does not arbitrate.
type oldCard struct{ cardapi.CardClient }

func (oldCard) GetUsage(
	context.Context, *cardapi.GetUsageRequest, ...grpc.CallOption,
) (*cardapi.GetUsageResponse, error) {
	return &cardapi.GetUsageResponse{}, nil
}

func TestAStandbyLeavesAnOldCardAlone(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		var r role
		expect := func(when string, want error) {
			if err := r.checkTurn(t.Context(), oldCard{}); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", when, err, want)
			}
		}
		expect("alone", nil)
		r.turnedAway()
		expect("as a standby", errStandby)
		r.countHeld(1)
		expect("with a card of its own", nil)
		r.countHeld(-1)
		time.Sleep(standbyMemory)
		expect("once the other is gone", nil)
	})
}

func TestASurvivorRunsUnderAnAlias(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		r.program(s)
		r.program(upSession(2, "pe1/eth0"))
		labtest.Must(r, r.Detach())
		r.pe1.Raise(hal.Event{Kind: hal.Expired, ID: 1, Epoch: s.Epoch + 1})
		r.open()
		if _, ok := r.Alias(s, 2); ok {
			r.Error("the discriminator of another survivor serves as an alias")
		}
		alias, _ := r.Alias(s, 5)
		r.program(alias)
		events := r.expect(hal.Expired, hal.PathChanged)
		if events[0].ID != 5 || !strings.Contains(events[1].Location.Note, "on the wire is 1") {
			r.Errorf("the events are %+v, at %+v", events, events[1].Location)
		}

		labtest.Must(r, r.Send(alias.Packet))
		held := r.expectHeld(r.pe1, 1, true)
		sent := r.pe1.TakeSent()
		if held.Packet != s.Packet || held.Expect != s.Expect || len(sent) != 1 || sent[0] != s.Packet {
			r.Errorf("the card holds %+v, and sent %+v", held, sent)
		}
		r.pe1.Raise(hal.Event{Kind: hal.Received, ID: 1, Packet: s.Expect})
		if heard := r.expect(hal.Received)[0]; heard.ID != 5 || heard.Packet != alias.Expect {
			r.Errorf("the agent hears %+v", heard)
		}
		if _, counted := r.Counters([]wire.Discriminator{5})[5]; !counted {
			r.Error("the session has no counters")
		}

		labtest.Must(r, r.Remove(5))
		r.expectHeld(r.pe1, 1, false)
		r.program(upSession(5, "pe1/eth0"))
		r.expectHeld(r.pe1, 5, true)
	})
}

func TestAnAliasOutlastsAnotherControllersTurn(t *testing.T) {
	withRig(t, func(r *rig) {
		first := upSession(1, "pe1/eth0")
		r.program(first)
		labtest.Must(r, r.Detach())
		r.open()
		alias, _ := r.Alias(first, 5)
		r.program(alias)
		r.takeEvents()

		// The other puts a session on the card that has our alias on the wire.
		c := r.cardAtLocked("unix:pe1")
		c.mu.Lock()
		c.link.put(programCommand(upSession(5, "eth0")))
		c.mu.Unlock()
		synctest.Wait()
		r.pe1.setCut(true)
		r.takeEvents()
		r.pe1.setCut(false)
		events := r.takeEvents()
		i := slices.IndexFunc(events, func(e hal.Event) bool { return e.Kind == hal.Found })
		if i < 0 {
			r.Fatalf("the events are %+v", events)
		}
		if events[i].ID == 5 {
			r.Error("the second survivor has the first one's discriminator")
		}
		second, ok := r.Alias(*events[i].Survivor, 7)
		if !ok {
			r.Fatal("the second survivor gets no alias")
		}
		r.program(second)
		r.takeEvents()

		for onWire, id := range map[wire.Discriminator]wire.Discriminator{1: 5, 5: 7} {
			want := upSession(onWire, "eth0")
			if held := r.expectHeld(r.pe1, onWire, true); held.Path != want.Path || held.Packet != want.Packet {
				r.Errorf("the card holds %+v as %d", held, onWire)
			}
			r.pe1.Raise(hal.Event{Kind: hal.Received, ID: onWire, Packet: want.Expect})
			if heard := r.expect(hal.Received)[0]; heard.ID != id || heard.Packet.YourDiscriminator != id {
				r.Errorf("for %d on the wire the agent hears %+v", onWire, heard)
			}
			labtest.Must(r, r.Remove(id))
			r.expectHeld(r.pe1, onWire, false)
		}
	})
}

func TestALongMemoTravelsInTwoFields(t *testing.T) {
	s := upSession(1, "eth0")
	s.Memo = bytes.Repeat([]byte("0123456789"), hal.MaxMemo/10)
	out := toSession(s)
	if len(out.GetMemo()) != 131 || !bytes.Equal(fromSession(out).Memo, s.Memo) {
		t.Errorf("the memo travels as %q and %q", out.GetMemo(), out.GetMemoRest())
	}
	out.MemoRest = nil // as an old card returns it
	if !isUnchanged(s, fromSession(out)) {
		t.Error("a session on an old card seems to have changed")
	}
}
