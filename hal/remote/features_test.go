package remote

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// Capabilities makes an old box lack what the first release's cards did.
func (b *box) Capabilities() hal.Capabilities {
	c := b.Fake.Capabilities()
	if b.old.Load() {
		c.Features &^= hal.FeatureDSCP | hal.FeatureHostStack | hal.FeatureRemoteLAG
	}
	return c
}

func TestAnOldCardIsNotLeftToIgnoreASetting(t *testing.T) {
	for name, set := range map[string]func(*hal.Session){
		"dscp":       func(s *hal.Session) { s.DSCP = hal.NewDSCP(0) },
		"host-stack": func(s *hal.Session) { s.HostStack = true },
	} {
		withRig(t, func(r *rig) {
			s := upSession(1, "pe1/eth0")
			set(&s)
			r.program(s)
			if held := r.expectHeld(r.pe1, 1, true); held.DSCP != s.DSCP || held.HostStack != s.HostStack {
				r.Errorf("the card has %+v", held)
			}
			r.pe1.setCut(true)
			r.pe1.old.Store(true)
			r.pe1.setCut(false)
			r.expectHeld(r.pe1, 1, false)
			if err := r.Program(s); !errors.Is(err, hal.ErrUnsupported) || !strings.Contains(err.Error(), name) {
				r.Errorf("%s on an old card gives %v", name, err)
			}
			r.program(upSession(2, "pe1/eth0"))
			r.expectHeld(r.pe1, 2, true)
		})
	}
}

func TestAnOldControllersSessionHasTheDefaultDSCP(t *testing.T) {
	if got := fromSession(&cardapi.Session{}).DSCP.Value(); got != 48 {
		t.Errorf("the DSCP is %d", got)
	}
}

func TestSamplesCrossTheLink(t *testing.T) {
	withRig(t, func(r *rig) {
		want := hal.Sample{
			Path: hal.Path{Peer: netip.MustParseAddr("fe80::2"), Interface: "eth0"},
			Port: hal.PortMultihop, TTL: 3, Reason: wire.BadChecksum, ZeroChecksum: true,
			Packet: wire.Packet{MyDiscriminator: 4}, AuthType: wire.KeyedMD5, KeyID: 5,
		}
		r.pe1.samples = []hal.Sample{want}
		want.Path.Interface = "pe1/eth0"
		got := r.Usage()[1].Samples[0]
		want.Time = got.Time
		if got != want {
			r.Errorf("got %+v", got)
		}
	})
}

// Released controllers adopt a session with keys by naming only their type.
func TestAProgramWithoutKeysKeepsThoseOnTheCard(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "pe1/eth0")
		s.Auth = wire.Auth{Type: wire.KeyedSHA1, Keys: []wire.Key{{ID: 7, Secret: "sesame"}}}
		r.program(s)
		labtest.Must(r, r.Detach())
		survivor := r.open()[0]
		if survivor.Auth.Type != wire.KeyedSHA1 || len(survivor.Auth.Keys) > 0 {
			r.Fatalf("the survivor has %+v", survivor.Auth)
		}
		survivor.Epoch++
		r.program(survivor)
		held := r.expectHeld(r.pe1, 1, true)
		if held.Epoch != survivor.Epoch || !held.Auth.Equal(s.Auth) {
			r.Errorf("the card has %+v", held)
		}
	})
}

func TestAMemberOfTheControllersLAGRunsOnItsCard(t *testing.T) {
	withRig(t, func(r *rig) {
		s := upSession(1, "bond0")
		s.Path.Member = "pe1/eth3"
		r.program(s)
		if held := r.expectHeld(r.pe1, 1, true).Path; held.Interface != "eth3" || held.Member != "eth3" {
			r.Errorf("the card has %+v", held)
		}
		labtest.Must(r, r.Detach())
		if survivors := r.open(); len(survivors) != 1 || survivors[0].Path.Link() != "pe1/eth3" {
			r.Fatalf("the survivors are %+v", survivors)
		}
		r.program(s)
		r.expectFault(hal.NoFault)

		r.pe1.old.Store(true)
		r.pe1.setCut(false)
		err := r.Program(s)
		if !strings.Contains(fmt.Sprint(err), "another box's LAG is not supported by the card/pe1") {
			r.Errorf("a released card gives %v", err)
		}
	})
}
