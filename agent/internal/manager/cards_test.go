package manager

import (
	"net/netip"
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

const tied = `cards: [{name: pe1, address: "unix:/1", stale-timeout: 2s}]
interfaces: [{name: pe1p3, port: pe1/eth3, tx: 70ms, unsolicited: {from: [0.0.0.0/0]}}]
`

var (
	absent    = plan.Link{}
	disabled  = plan.Link{Exists: true}
	noCarrier = plan.Link{Exists: true, Enabled: true}
	working   = plan.Link{Exists: true, Enabled: true, Carrier: true}
)

// A chassisHost has the device pe1p3, which faces every peer while it exists.
type chassisHost struct {
	plan.UnknownHost
	device plan.Link
	vrf    string
}

func (h chassisHost) Link(string) plan.Link     { return h.device }
func (h chassisHost) VRF(string) (string, bool) { return h.vrf, h.device.Exists }

func (h chassisHost) Facing(path hal.Path) []string {
	if !h.device.Exists || path.Multihop || path.VRF != h.vrf {
		return nil
	}
	return []string{"pe1p3"}
}

func (chassisHost) Sources(string, netip.Addr) []netip.Addr {
	return []netip.Addr{netip.MustParseAddr("192.0.2.1")}
}

func (r *rig) setDevice(states ...plan.Link) {
	for _, state := range states {
		r.SetHost(chassisHost{device: state})
		synctest.Wait()
	}
}

func (r *rig) reload(file string) {
	c, err := config.Parse("f.yaml", []byte(file))
	labtest.Must(r, err)
	r.Configure(c)
	synctest.Wait()
}

// upOnCard returns a client that leaves its interface to be found, and whose session is Up.
func (r *rig) upOnCard() *client {
	c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "interface", ""))
	c.hear(wire.Init)
	c.expect(status.Undecided, status.Usable)
	return c
}

func TestEveryNameOfAPortLeadsToOneSessionOnItsCard(t *testing.T) {
	for _, vrf := range []string{"", "red"} {
		run(t, 9, tied, func(r *rig) {
			r.SetHost(chassisHost{device: working, vrf: vrf})
			for _, name := range []string{"", "pe1p3", "pe1/eth3"} {
				c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "interface", name, "vrf", vrf))
				onCard := c.programmed().Path
				if len(r.View().Sessions) != 1 || onCard.Interface != "pe1/eth3" || onCard.VRF != "" {
					r.Errorf("by %q there are %d sessions, and the card has %v", name, len(r.View().Sessions), onCard)
				}
				s := c.status()
				if s.HostPath().Interface != "pe1p3" || s.Path.VRF != vrf || s.Config.TX != 70*time.Millisecond {
					r.Errorf("by %q the session is %+v", name, s)
				}
			}
			c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "interface", "", "multihop", "true"))
			if c.status().Device.Name != "" {
				r.Errorf("a multihop session is on %v", c.status().Path)
			}
		})
	}
}

func TestASessionThatTheHostFindsOnADeviceMovesToItsCard(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		r.setDevice(absent) // so no subnet has the peer
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "interface", ""))
		c.locate(hal.Location{Interface: "pe1p3"})
		if path := c.programmed().Path; path.Interface != "pe1/eth3" {
			r.Errorf("the session is on %v", path)
		}
	})
}

func TestADeviceThatIsBeingMadeFlapsNothing(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		r.setDevice(absent)
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "interface", "pe1p3"))
		c.hear(wire.Init)
		r.setDevice(disabled, noCarrier, working)
		c.expect(status.Undecided, status.Usable)
	})
}

func TestADeviceThatLosesItsCarrierFailsThePathAtOnce(t *testing.T) {
	for _, loss := range []plan.Link{noCarrier, disabled, absent} {
		for _, fault := range []hal.Fault{hal.NoFault, hal.Stale} {
			run(t, 9, tied, func(r *rig) {
				r.setDevice(working)
				c := r.upOnCard()
				c.locate(hal.Location{Interface: "pe1/eth3", Fault: fault})
				r.setDevice(loss)
				s := c.status()
				if s.Verdict != status.Failed || s.Failures != 1 || c.programmed().Path.Interface != "pe1/eth3" {
					r.Fatalf("with %+v the session is %+v", loss, s)
				}
				c.locate(hal.Location{Interface: "pe1/eth3"})
				c.hear(wire.Init)
				if isUp := c.status().State == wire.Up; isUp == loss.Exists {
					r.Errorf("with %+v, its peer takes it to %v", loss, c.status().State)
				}
				r.setDevice(working)
				c.hear(wire.Init)
				if c.status().Verdict != status.Usable {
					r.Errorf("in the end it is %v", c.status().Verdict)
				}
			})
		}
	}
}

func TestACarrierThatWasLostWhileNoAgentRanCounts(t *testing.T) {
	for _, loss := range []plan.Link{noCarrier, disabled} {
		run(t, 9, tied, func(r *rig) {
			r.setDevice(working)
			c := r.upOnCard()
			c.locate(hal.Location{Interface: "pe1/eth3", Durable: true})
			r.restart(c)
			r.setDevice(loss)
			if s := c.status(); s.State != wire.Down || s.Verdict != status.Failed {
				r.Errorf("the session is %+v", s)
			}
		})
	}
}

func TestAStaleSessionFailsAfterItsCardsTimeout(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		r.setDevice(working)
		c := r.upOnCard()
		pass(12 * time.Second)
		c.locate(hal.Location{Interface: "pe1/eth3", Fault: hal.Stale})
		pass(time.Second)
		if since := time.Since(c.status().ShownSince()); since != time.Second {
			r.Errorf("it is stale for %v", since)
		}
		c.expect(status.Undecided)
		pass(time.Second)
		c.expect(status.Failed)
	})
}

func TestAnUnsolicitedSessionGoesWithItsCard(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		packet := wire.Packet{State: wire.Down, MyDiscriminator: 9, DetectMult: 3, DesiredMinTx: time.Second}
		path := hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: "pe1/eth3"}
		r.fake.Raise(hal.Event{Kind: hal.Unmatched, Path: &path, Packet: packet})
		synctest.Wait()
		c := &client{rig: r, last: status.Report{Status: r.View().Sessions[0]}}
		c.hear(wire.Init)
		renamed := strings.ReplaceAll(tied, "pe1", "pe9")
		r.reload(renamed)
		pass(time.Hour)
		if all := r.View().Sessions; len(all) != 1 || all[0].State != wire.Up || all[0].Path.Interface != "pe9/eth3" {
			r.Fatalf("under a new name the sessions are %+v", all)
		}
		c.locate(hal.Location{Interface: "pe9/eth3", Fault: hal.Stale})
		pass(2*time.Second + unsolicitedPatience)
		if all := r.View().Sessions; len(all) > 0 {
			r.Errorf("the session stays: %+v", all[0])
		}
	})
}

func TestACardThatIsStoppedCountsNothing(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		r.setDevice(working)
		c := r.upOnCard()
		c.locate(hal.Location{Fault: hal.Stopped})
		pass(time.Second)
		c.expect(status.ShutDown)
		c.locate(hal.Location{Interface: "pe1/eth3"})
		c.hear(wire.Init)
		c.expect(status.Undecided, status.Usable)

		// One that stays away, or loses power, has failed all the same.
		for _, stayAway := range []func(){func() { pass(2 * time.Second) }, func() { r.setDevice(noCarrier) }} {
			c.locate(hal.Location{Fault: hal.Stopped})
			stayAway()
			c.expect(status.ShutDown, status.Failed)
			c.locate(hal.Location{Interface: "pe1/eth3"})
			r.setDevice(working)
			c.hear(wire.Init)
			c.expect(status.Failed, status.Usable)
		}
		if c.status().Failures != 0 {
			r.Errorf("the session is %+v", c.status())
		}
	})
}

func TestAMemberOnACardGetsTheAddressOfItsLAG(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		r.setDevice(working)
		request := r.request(plan.Static, "192.0.2.2", "interface", "bond0")
		request.Entry.Path.Member = "pe1p3"
		got := r.hold(request).programmed().Path.String()
		if got != "192.0.2.2 from 192.0.2.1 on bond0 member pe1/eth3" {
			r.Errorf("the path is %s", got)
		}
	})
}

func TestTheStampsOfASessionsEventsNeverGoBack(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		r.setDevice(working)
		c := r.upOnCard()
		_, feed := r.Watch()
		cut := time.Now()
		pass(3 * time.Second)
		c.locate(hal.Location{Interface: "pe1/eth3", Fault: hal.Stale})
		c.raise(hal.Event{Kind: hal.Expired, Epoch: 1, Time: cut})
		events, _ := feed.Take()
		inOrder := slices.IsSortedFunc(events, func(a, b Event) int { return a.Stamp.Compare(b.Stamp) })
		if len(events) != 2 || !inOrder || !c.status().LastFailure.Equal(cut) {
			r.Errorf("the events are %+v", events)
		}
	})
}

func TestAProgramsClaimFollowsItsCardsNewName(t *testing.T) {
	run(t, 9, tied, func(r *rig) {
		c := r.hold(r.request(plan.Dynamic, "192.0.2.2", "interface", "pe1/eth3"))
		c.hear(wire.Init)
		r.reload(strings.ReplaceAll(tied, "pe1", "pe9"))
		c.expect(status.Undecided, status.Usable)
		if path := c.programmed().Path; path.Interface != "pe9/eth3" {
			r.Errorf("the session is on %v", path)
		}
	})
}
