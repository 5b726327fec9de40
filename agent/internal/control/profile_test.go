package control

import (
	"slices"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// selectProfiles asks for the session with the gateway once for each profile, as FRR's daemons do.
func (r *rig) selectProfiles(names ...string) {
	claims := manager.NewClaims[int](r.manager, nil)
	for i, name := range names {
		entry, err := config.ParseSession(config.Values{"peer": gateway})
		labtest.Must(r, err)
		entry.Profile = name
		claims.Put(i, plan.Request{Client: status.Client{Name: "frr"}, Entry: entry})
	}
}

func TestEnableSaysWhenAClientsProfileWantsTheShutdown(t *testing.T) {
	runWith(t, "profiles: [{name: drained, shutdown: true}]", func(r *rig) {
		r.selectProfiles("drained")
		r.expectStates(adminDown)
		r.expectError(r.setShutdown(gateway, false), codes.FailedPrecondition, "(frr) or their profile")
	})
}

func TestASessionListsItsProfiles(t *testing.T) {
	runWith(t, "profiles: [{name: fast, tx: 50ms}]", func(r *rig) {
		r.selectProfiles("fast", "fats", "not UTF-8 \xff")
		r.expectStates(up)
		s := r.list(nil)[0]
		unknown := s.GetUnknownProfiles()
		if !slices.Equal(s.GetProfiles(), []string{"fast"}) || len(unknown) != 2 || unknown[0] != "fats" {
			r.Errorf("the session is %v", s)
		}
	})
}

func TestEachEndHasItsOwnCBit(t *testing.T) {
	s := &status.Status{Location: &hal.Location{}, Demand: &status.Demand{}}
	s.AdvertisedC = true
	p := toSession(s, status.Undecided).GetProtocol()
	if !p.GetControlPlaneIndependent() || p.RemoteControlPlaneIndependent != nil {
		t.Errorf("before the peer is heard: %v", p)
	}

	s.AdvertisedC = false
	s.Remote = wire.Packet{MyDiscriminator: 9, Flags: wire.ControlPlaneIndependent}
	p = toSession(s, status.Undecided).GetProtocol()
	if p.GetControlPlaneIndependent() || !p.GetRemoteControlPlaneIndependent() {
		t.Errorf("with only the peer's bit set: %v", p)
	}
}
