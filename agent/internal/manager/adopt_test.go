package manager

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestHandover(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		kept := r.hold(r.request(Static, "192.0.2.1"))
		returns := r.hold(r.request(Dynamic, "192.0.2.3", "tx", "7ms"))
		before := map[*client]*Status{}
		for _, c := range []*client{
			kept, returns, r.hold(r.request(Static, "192.0.2.2")), r.hold(r.request(Dynamic, "192.0.2.4")),
		} {
			c.comeUp()
			c.expire()
			c.hear(wire.Init)
			before[c] = c.status()
		}
		r.restart(kept)
		pass(r.View().Config.ClientGrace - 1)
		if n := len(r.View().Sessions); n != 3 {
			r.Errorf("%d sessions wait for their clients", n)
		}
		returns.claim()
		pass(time.Minute)
		for _, c := range []*client{kept, returns} {
			s := c.status()
			was := before[c]
			if s.Machine != was.Machine || s.Failures != 1 || s.Ups != 2 || !s.Since.Equal(was.Since) ||
				s.SourcePort != was.SourcePort || len(s.Clients) != 1 {
				r.Errorf("%+v came back as %+v", was, s)
			}
		}
		if n := len(r.View().Sessions); n != 2 {
			r.Errorf("%d sessions are left", n)
		}
	})
}

func TestASurvivorIsUndecidedUntilItHearsFromItsPeer(t *testing.T) {
	old := func(c *client) {
		packet := c.status().Remote
		c.raise(hal.Event{Kind: hal.Received, Packet: packet, Time: time.Now().Add(-time.Millisecond)})
	}
	for name, test := range map[string]struct {
		then func(*client)
		want []Verdict
	}{
		"a packet":       {func(c *client) { c.hear(wire.Up) }, []Verdict{Undecided, Usable}},
		"an old packet":  {old, []Verdict{Undecided}},
		"a slow peer":    {func(*client) { pass(time.Minute) }, []Verdict{Undecided}},
		"an expiry":      {(*client).expire, []Verdict{Undecided, Failed}},
		"peer says Down": {func(c *client) { c.hear(wire.Down) }, []Verdict{Undecided, Failed}},
		"abandonment": {func(c *client) {
			c.raise(hal.Event{Kind: hal.Abandoned, Epoch: 1})
			pass(settleTime)
		}, []Verdict{Undecided, Failed}},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 9, "", func(r *rig) {
				c := r.hold(r.request(Static, "192.0.2.2"))
				c.comeUp()
				c.hear(wire.Up)
				r.restart(c)
				if expect := c.programmed().Expect; expect != (wire.Packet{}) {
					r.Errorf("the HAL would keep %+v to itself", expect)
				}
				test.then(c)
				c.expect(test.want...)
			})
		})
	}
}

func TestTheMemoHasTheVerdictOfItsOwnState(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(Static, "192.0.2.2"))
		c.comeUp()
		c.hear(wire.Down)
		r.restart(c)
		c.expect(Failed)
	})
}

func TestASurvivorKeepsTheSettingsOfTheInterfaceThatWasFound(t *testing.T) {
	run(t, 9, "defaults: {shutdown: true}\ninterfaces: [{name: eth0, shutdown: false}]", func(r *rig) {
		c := r.hold(r.request(Static, "192.0.2.2", "interface", ""))
		c.comeUp()
		r.Stop(true)
		r.Manager = New(unlocated{r.fake}, r.View().Config, r.log)
		c.claim()
		r.Start()
		if c.status().State != wire.Up {
			r.Errorf("the session is %+v", c.status())
		}
	})
}

// unlocated is a HAL that has yet to say anything of its survivors.
type unlocated struct {
	adopter
}

type adopter interface {
	hal.HAL
	hal.Adopter
}

func (unlocated) Events() <-chan hal.Event { return nil }

func TestALateSurvivorTakesThePlaceOfTheSessionThatWaitedForItsCard(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(Static, "192.0.2.2"))
		c.comeUp()
		survivor := c.programmed()
		r.Stop(true)
		labtest.Must(r, r.fake.Close())
		r.restart(c)
		c.locate(hal.Location{Interface: "eth0", Fault: hal.Stale})
		r.fake.Raise(hal.Event{Kind: hal.Found, ID: survivor.ID(), Survivor: &survivor})
		synctest.Wait()
		c.hear(wire.Up)
		c.expect(Undecided, Usable)
		if s := c.status(); s.ID != survivor.ID() || s.Ups != 1 || r.fake.Usage()[0].Sessions != 1 {
			r.Errorf("the session is %+v", s)
		}
	})
}

func TestANewSessionRemembersWhatTheLastOneKnew(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(Follower, "192.0.2.2"))
		c.hear(wire.Init)
		if all := r.ToRemember(); len(all) != 0 {
			r.Errorf("a healthy session leaves %v", all)
		}
		c.hear(wire.AdminDown)
		r.Stop(false)
		labtest.Must(r, r.fake.Close())
		remembered := r.ToRemember()
		r.open()
		r.Remember(remembered)
		c.claim()
		other := r.hold(r.request(Follower, "192.0.2.2", "interface", "eth1"))
		r.Start()
		pass(time.Hour)
		c.expect(ShutDown)
		other.expect(Undecided, Failed)
		if c.report().Standing != Usable || c.programmed().Packet.YourDiscriminator != 0 {
			r.Errorf("the session is %+v", c.status())
		}
	})
}

// These are memos as the first release wrote them, of a static session on eth0 at the default timers.
const (
	// Up, after a failure and then an AdminDown of the peer's.
	memoV1Up = "010000000000000103010120c003180000000900002c48000f4240000003e80000000065746830000000000000" +
		"00000000000000000000000000000000000000000000000000000bebc200000000000bebc200000000000bebc2" +
		"00000000000bebc200000000000000000100000000000000030d234cd21d8478000d234ccf8dddca00"
	// Down since the peer said so. Its verdict is the one from before.
	memoV1Failed = "0100000000000001030001204003180000000900002c48000f4240000003e80000000065746830000000000000" +
		"00000000000000000000000000000000000000000000000000000bebc200000000000bebc200000000003b9aca" +
		"00000000000bebc200000000000000000100000000000000010d234ccf8dddca000d234ccf8dddca00"
)

func survivorWith(t *testing.T, memo string, state wire.State) hal.Session {
	raw, err := hex.DecodeString(memo)
	labtest.Must(t, err)
	packet := wire.Packet{
		State: state, DetectMult: 3, MyDiscriminator: 9000, YourDiscriminator: 9,
		DesiredMinTx: 200 * time.Millisecond, RequiredMinRx: 200 * time.Millisecond,
	}
	path := hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: "eth0"}
	return hal.Session{Path: path, Packet: packet, SourcePort: firstPort, Memo: raw}
}

func TestMemosOfVersion1AreCarriedOn(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.holdWithHoldDown(Follower, 8*time.Second)
		r.Stop(true)
		labtest.Must(r, r.fake.Close())
		labtest.Must(r, r.fake.Program(survivorWith(t, memoV1Up, wire.Up)))
		pass(12 * time.Second) // the time at which it was written
		r.restart(c)
		s := c.status()
		if s.ID != 9000 || s.State != wire.Up || s.Failures != 1 || s.Ups != 3 || !s.Heard ||
			time.Since(s.Since) != 0 || time.Since(s.LastFailure) != 11*time.Second ||
			s.Remote.MyDiscriminator != 9 || s.DetectionTime() != 3*time.Second {
			r.Errorf("the session is %+v", s)
		}
		c.hear(wire.Up)
		c.expect(Undecided, Usable)

		r.Stop(true)
		labtest.Must(r, r.fake.Program(survivorWith(t, memoV1Failed, wire.Down)))
		r.restart(c)
		c.expect(Failed)
	})
}

func TestAMemoIsWrittenAsItIsRead(t *testing.T) {
	m, ok := decodeMemo(survivorWith(t, memoV1Up, wire.Up))
	m.Version = memoVersion
	m.Lasting = Lasting{Standing: Failed, Probation: true, ProvenFor: 5, Served: true}
	m.Profile = 9
	want, err := binary.Append(nil, binary.BigEndian, m)
	got := m.encode()
	if !ok || err != nil || !slices.Equal(got, want) || len(got) > hal.MaxMemo {
		t.Errorf("got %x, want %x (%v)", got, want, err)
	}
	if tail := hex.EncodeToString(got[len(memoV1Up)/2:]); tail != "0201000000000000000501"+"0000000000000009" {
		t.Errorf("the head is followed by %s", tail)
	}
	if head := hex.EncodeToString(got[:len(memoV1Up)/2]); head != memoV1Up {
		t.Errorf("the first release would read %s", head)
	}
	if later, ok := decodeMemo(hal.Session{Memo: append(slices.Clone(got), 7)}); !ok || later != m {
		t.Errorf("a longer memo gives %+v", later)
	}
	for _, bad := range [][]byte{nil, got[:len(got)-1], append([]byte{99}, got[1:]...)} {
		if _, ok := decodeMemo(hal.Session{Memo: bad}); ok {
			t.Errorf("%x is taken for a memo", bad)
		}
	}
}

func TestAFailureFromBeforeTheStartReachesTheFeeds(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(Static, "192.0.2.2"))
		c.comeUp()
		r.Stop(true)
		c.expire()
		r.open()
		pass(time.Second)
		_, feed := r.Watch()
		c.claim()
		r.Start()
		synctest.Wait()
		events, err := feed.Take()
		if err != nil || !slices.ContainsFunc(events, Event.Transition) {
			r.Errorf("the feed has %v and %v", events, err)
		}
	})
}

func TestAFailureThatIsHeardOfAfterAShutdownStillCounts(t *testing.T) {
	for age, want := range map[time.Duration]Verdict{2 * time.Second: Failed, 0: Usable} {
		run(t, 9, "", func(r *rig) {
			c := r.hold(r.request(Static, "192.0.2.2"))
			c.comeUp()
			c.change(r.request(Static, "192.0.2.2", "shutdown", "true"))
			pass(time.Second)
			c.raise(hal.Event{Kind: hal.Expired, Epoch: 1, Time: time.Now().Add(-age)})
			if got := c.report(); got.Verdict != ShutDown || got.Standing != want {
				r.Errorf("an expiry %v ago gives %v and %v", age, got.Verdict, got.Standing)
			}
		})
	}
}

func TestAnInheritedShutdownIsNotTakenForAClientsWish(t *testing.T) {
	run(t, 9, "interfaces: [{name: eth0, shutdown: true}]", func(r *rig) {
		r.hold(r.request(Dynamic, "192.0.2.2")).locate(hal.Location{Backend: "fake", Durable: true, Interface: "eth0"})
		r.restart()
		enabled, err := config.Parse("f.yaml", nil)
		labtest.Must(r, err)
		r.Atomically(func() { r.Configure(enabled) })
		if s := r.View().Sessions[0]; s.State == wire.AdminDown {
			r.Errorf("the session is still shut down, for %v", s.Clients)
		}
	})
}
