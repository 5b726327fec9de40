package control

import (
	"context"
	"os"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	gateway   = "10.0.1.2"
	up        = api.State_STATE_UP
	adminDown = api.State_STATE_ADMIN_DOWN
)

func (r *rig) setShutdown(peer string, shutdown bool) error {
	request := &api.SetShutdownRequest{Selector: &api.Selector{Peer: peer}, Shutdown: shutdown}
	_, err := r.SetShutdown(r.Context(), request)
	return err
}

// request asks for a session until leave is called, and returns its first state.
func (r *rig) request(in *api.RequestSessionRequest) (first api.State, leave func()) {
	ctx, cancel := context.WithCancel(r.Context())
	in.Grace = durationpb.New(0)
	stream, err := r.RequestSession(ctx, in)
	labtest.Must(r, err)
	response, err := stream.Recv()
	labtest.Must(r, err)
	return response.GetSession().GetState(), cancel
}

// expectStates checks the sessions with the gateway, once they have settled.
func (r *rig) expectStates(want ...api.State) {
	r.Helper()
	simtest.Pass(5 * time.Second)
	got := r.list(&api.Selector{Peer: gateway})
	if len(got) != len(want) {
		r.Fatalf("the sessions are %v, want the states %v", got, want)
	}
	for i := range got {
		if got[i].GetState() != want[i] {
			r.Errorf("a session is %v, want %v", got[i], want[i])
		}
	}
}

func TestAShutdownOutlastsItsClientAndKeepsNoSession(t *testing.T) {
	runWith(t, "", func(r *rig) {
		r.expectError(r.setShutdown(gateway, true), codes.NotFound, gateway)
		_, leave := r.request(&api.RequestSessionRequest{Peer: gateway})
		r.expectStates(up)
		labtest.Must(r, r.setShutdown(gateway, true))
		r.expectStates(adminDown)
		leave()
		r.expectStates()

		first, leave := r.request(&api.RequestSessionRequest{Peer: gateway})
		if first != adminDown {
			r.Errorf("the returning client's session starts as %v", first)
		}
		r.expectStates(adminDown)
		leave()
		r.expectStates()

		labtest.Must(r, r.setShutdown(gateway, false))
		_, leave = r.request(&api.RequestSessionRequest{Peer: gateway})
		defer leave()
		r.expectStates(up)
		stored, err := os.ReadFile(r.dir + "/runtime.json")
		if err != nil || strings.Contains(string(stored), "shutdowns") {
			r.Errorf("the first release could not read %s: %v", stored, err)
		}
	})
}

func TestAShutdownIsOfOnePath(t *testing.T) {
	runWith(t, "routes: [{prefix: 203.0.113.0/24, via: 10.0.1.2}]", func(r *rig) {
		_, leave := r.request(&api.RequestSessionRequest{Peer: gateway, Multihop: true})
		defer leave()
		simtest.Pass(time.Second)
		r.expectError(r.setShutdown(gateway, true), codes.InvalidArgument, "10.0.1.2,multihop 10.0.1.2@eth1")
		labtest.Must(r, r.setShutdown("10.0.1.2@eth1", true))
		for _, s := range r.list(nil) {
			if (s.GetState() == adminDown) == s.GetMultihop() {
				r.Errorf("got %v", s)
			}
		}
	})
}

func TestEnablingAStaticSessionUndoesItsPathsShutdown(t *testing.T) {
	runWith(t, "routes: [{prefix: 203.0.113.0/24, via: 10.0.1.2}]", func(r *rig) {
		labtest.Must(r, r.setShutdown(gateway, true))
		_, err := r.AddSession(r.Context(), &api.AddSessionRequest{Settings: map[string]string{"peer": gateway}})
		labtest.Must(r, err)
		r.expectStates(adminDown)
		labtest.Must(r, r.setShutdown(gateway, false))
		r.expectStates(up)
	})
}

func TestEnableOverridesWhatIsInherited(t *testing.T) {
	for _, file := range []string{
		"interfaces: [{name: eth1, shutdown: true}]\nroutes: [{prefix: 203.0.113.0/24, via: 10.0.1.2}]",
		"profiles: [{name: off, shutdown: true}]\nsessions: [{peer: 10.0.1.2, profile: off}]",
	} {
		runWith(t, file, func(r *rig) {
			r.expectStates(adminDown)
			labtest.Must(r, r.setShutdown(gateway, false))
			r.expectStates(up)
			labtest.Must(r, r.setShutdown(gateway, true))
			r.expectStates(adminDown)
		})
	}
}

func TestEnableSaysWhenAClientWantsTheShutdown(t *testing.T) {
	runWith(t, "", func(r *rig) {
		entry, err := config.ParseSession(config.Values{"peer": gateway, "shutdown": "true"})
		labtest.Must(r, err)
		claims := manager.NewClaims[int](r.manager, nil)
		claims.Put(0, plan.Request{Client: status.Client{Name: "frr"}, Entry: entry})
		r.expectStates(adminDown)
		r.expectError(r.setShutdown(gateway, false), codes.FailedPrecondition, "its clients (frr)")
	})
}

func TestEnableRefusesAClientsShutdownBehindAnother(t *testing.T) {
	const (
		profiles  = "profiles: [{name: drained, shutdown: true}]\n"
		inherited = "interfaces: [{name: eth1, shutdown: true}]"
	)
	for name, test := range map[string]struct {
		file                  string
		byProfile, byOperator bool
	}{
		"client and operator":   {file: profiles, byOperator: true},
		"client and interface":  {file: profiles + inherited},
		"profile and operator":  {file: profiles, byProfile: true, byOperator: true},
		"profile and interface": {file: profiles + inherited, byProfile: true},
		"all at once":           {file: profiles + inherited, byProfile: true, byOperator: true},
	} {
		t.Run(name, func(t *testing.T) {
			runWith(t, test.file, func(r *rig) {
				running, err := config.ParseSession(config.Values{"peer": gateway})
				labtest.Must(r, err)
				drained := *running
				if test.byProfile {
					drained.Profile = "drained"
				} else {
					drained.Shutdown = config.On
				}
				client := status.Client{Name: "frr"}
				claims := manager.NewClaims[int](r.manager, nil)
				claims.Put(0, plan.Request{Client: client, Entry: &drained})
				r.expectStates(adminDown)
				if test.byOperator {
					labtest.Must(r, r.setShutdown(gateway, true))
					r.expectStates(adminDown)
				}
				r.expectError(r.setShutdown(gateway, false), codes.FailedPrecondition, "its clients (frr)")

				// The refusal has changed nothing, so the other shutdown outlasts the client's.
				claims.Put(0, plan.Request{Client: client, Entry: running})
				r.expectStates(adminDown)
				labtest.Must(r, r.setShutdown(gateway, false))
				r.expectStates(up)
			})
		})
	}
}
