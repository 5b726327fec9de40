package manager

import (
	"encoding/hex"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestHandover(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		kept := r.hold(r.request(plan.Static, "192.0.2.1"))
		returns := r.hold(r.request(plan.Dynamic, "192.0.2.3", "tx", "7ms"))
		before := map[*client]*status.Status{}
		for _, c := range []*client{
			kept, returns, r.hold(r.request(plan.Static, "192.0.2.2")), r.hold(r.request(plan.Dynamic, "192.0.2.4")),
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
		want []status.Verdict
	}{
		"a packet":       {func(c *client) { c.hear(wire.Up) }, []status.Verdict{status.Undecided, status.Usable}},
		"an old packet":  {old, []status.Verdict{status.Undecided}},
		"a slow peer":    {func(*client) { pass(time.Minute) }, []status.Verdict{status.Undecided}},
		"an expiry":      {(*client).expire, []status.Verdict{status.Undecided, status.Failed}},
		"peer says Down": {func(c *client) { c.hear(wire.Down) }, []status.Verdict{status.Undecided, status.Failed}},
		"abandonment": {func(c *client) {
			c.raise(hal.Event{Kind: hal.Abandoned, Epoch: 1})
			pass(status.SettleTime)
		}, []status.Verdict{status.Undecided, status.Failed}},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 9, "", func(r *rig) {
				c := r.hold(r.request(plan.Static, "192.0.2.2"))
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
		c := r.hold(r.request(plan.Static, "192.0.2.2"))
		c.comeUp()
		c.hear(wire.Down)
		r.restart(c)
		c.expect(status.Failed)
	})
}

func TestASurvivorKeepsTheSettingsOfTheInterfaceThatWasFound(t *testing.T) {
	run(t, 9, "defaults: {shutdown: true}\ninterfaces: [{name: eth0, shutdown: false}]", func(r *rig) {
		c := r.hold(r.request(plan.Static, "192.0.2.2", "interface", ""))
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
		c := r.hold(r.request(plan.Static, "192.0.2.2"))
		c.comeUp()
		survivor := c.programmed()
		r.Stop(true)
		labtest.Must(r, r.fake.Close())
		r.restart(c)
		c.locate(hal.Location{Interface: "eth0", Fault: hal.Stale})
		r.fake.Raise(hal.Event{Kind: hal.Found, ID: survivor.ID(), Survivor: &survivor})
		synctest.Wait()
		c.hear(wire.Up)
		c.expect(status.Undecided, status.Usable)
		if s := c.status(); s.ID != survivor.ID() || s.Ups != 1 || r.fake.Usage()[0].Sessions != 1 {
			r.Errorf("the session is %+v", s)
		}
	})
}

func TestANewSessionRemembersWhatTheLastOneKnew(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(plan.Follower, "192.0.2.2"))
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
		other := r.hold(r.request(plan.Follower, "192.0.2.2", "interface", "eth1"))
		r.Start()
		pass(time.Hour)
		c.expect(status.ShutDown)
		other.expect(status.Undecided, status.Failed)
		if c.report().Standing != status.Usable || c.programmed().Packet.YourDiscriminator != 0 {
			r.Errorf("the session is %+v", c.status())
		}
	})
}

// These are memos as the first release wrote them, of a static session on eth0 at the default timers.
const (
	// Up, after a failure and then an AdminDown of the peer's.
	memoV1Up = "../memo/testdata/v1-up.hex"
	// Down since the peer said so. Its verdict is the one from before.
	memoV1Failed = "../memo/testdata/v1-failed.hex"
)

func survivorWith(t *testing.T, file string, state wire.State) hal.Session {
	digits, err := os.ReadFile(file)
	labtest.Must(t, err)
	raw, err := hex.DecodeString(strings.TrimSpace(string(digits)))
	labtest.Must(t, err)
	packet := wire.Packet{
		State: state, DetectMult: 3, MyDiscriminator: 9000, YourDiscriminator: 9,
		DesiredMinTx: 200 * time.Millisecond, RequiredMinRx: 200 * time.Millisecond,
	}
	path := hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: "eth0"}
	return hal.Session{Path: path, Packet: packet, SourcePort: 49152, Memo: raw}
}

func TestMemosOfVersion1AreCarriedOn(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.holdWithHoldDown(plan.Follower, 8*time.Second)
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
		c.expect(status.Undecided, status.Usable)

		r.Stop(true)
		labtest.Must(r, r.fake.Program(survivorWith(t, memoV1Failed, wire.Down)))
		r.restart(c)
		c.expect(status.Failed)
	})
}

func TestAFailureFromBeforeTheStartReachesTheFeeds(t *testing.T) {
	run(t, 9, "", func(r *rig) {
		c := r.hold(r.request(plan.Static, "192.0.2.2"))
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
	for age, want := range map[time.Duration]status.Verdict{2 * time.Second: status.Failed, 0: status.Usable} {
		run(t, 9, "", func(r *rig) {
			c := r.hold(r.request(plan.Static, "192.0.2.2"))
			c.comeUp()
			c.change(r.request(plan.Static, "192.0.2.2", "shutdown", "true"))
			pass(time.Second)
			c.raise(hal.Event{Kind: hal.Expired, Epoch: 1, Time: time.Now().Add(-age)})
			if got := c.report(); got.Verdict != status.ShutDown || got.Standing != want {
				r.Errorf("an expiry %v ago gives %v and %v", age, got.Verdict, got.Standing)
			}
		})
	}
}

func TestAnInheritedShutdownIsNotTakenForAClientsWish(t *testing.T) {
	run(t, 9, "interfaces: [{name: eth0, shutdown: true}]", func(r *rig) {
		location := hal.Location{Backend: "fake", Durable: true, Interface: "eth0"}
		r.hold(r.request(plan.Dynamic, "192.0.2.2")).locate(location)
		r.restart()
		enabled, err := config.Parse("f.yaml", nil)
		labtest.Must(r, err)
		r.Atomically(func() { r.Configure(enabled) })
		if s := r.View().Sessions[0]; s.State == wire.AdminDown {
			r.Errorf("the session is still shut down, for %v", s.Clients)
		}
	})
}
