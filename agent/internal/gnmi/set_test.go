package gnmi

import (
	"strings"
	"testing"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

const (
	sessionC = "/bfd/sessions/session[name=c]"
	eth0     = "/bfd/interfaces/interface[id=eth0]"
)

func TestSet(t *testing.T) {
	run(t, func(r *rig) {
		r.set(&gpb.SetRequest{
			Update: append(update(sessionC+"/config/role", `"PASSIVE"`),
				&gpb.Update{
					Path: path(eth0 + "/config/required-minimum-receive"),
					Val:  &gpb.TypedValue{Value: &gpb.TypedValue_UintVal{UintVal: 3300}},
				}),
			Replace: update(sessionC,
				`{"name": "c", "config": {"remote-address": "192.0.2.3", "local-discriminator": 3,
				"role": "ACTIVE", "auth-type": "KEYED_SHA1", "auth-secret": "sesame"}}`),
			Delete: []*gpb.Path{path(sessionC), path("/absent")},
		})
		s, _ := r.fake.Session(3)
		if s.Auth.Type != wire.KeyedSHA1 || s.Auth.Keys[0].Secret != "sesame" || s.Interval != 0 {
			t.Errorf("session c is %+v", s)
		}
		if s, _ := r.fake.Session(1); s.Packet.RequiredMinRx != 3300*time.Microsecond {
			t.Errorf("session a is %+v", s)
		}
		// What Get returns has no secret, and writing it back keeps the one there is.
		read, _ := r.get(&gpb.GetRequest{}, sessionC+"/config")
		r.set(&gpb.SetRequest{Replace: update(sessionC+"/config", strings.TrimPrefix(read, sessionC+"/config="))})
		all, _ := r.get(&gpb.GetRequest{}, "/bfd")
		if strings.Contains(all, "secret") || !strings.Contains(all, "KEYED_SHA1") {
			t.Errorf("the tree is %s", all)
		}
		r.set(&gpb.SetRequest{
			Update: update("/bfd",
				`{"openconfig-bfd:interfaces":
				{"interface": [{"id": "eth0", "config": {"id": "eth0", "enabled": false}}]}}`),
		})
		if got, _ := r.get(&gpb.GetRequest{}, stateA); !strings.HasSuffix(got, `"ADMIN_DOWN"`) {
			t.Errorf("got %s", got)
		}
		r.set(&gpb.SetRequest{Delete: []*gpb.Path{path(sessionC), path(eth0 + "/config/enabled")}})
		got, _ := r.get(&gpb.GetRequest{}, "/.../session-state")
		if strings.Count(got, `="DOWN"`) != 2 || strings.Count(got, "\n") != 1 {
			t.Errorf("got %s", got)
		}
	})
}

func TestSetOfDSCPAndHostStack(t *testing.T) {
	run(t, func(r *rig) {
		r.set(&gpb.SetRequest{Update: update(eth0+"/config", `{"bfd-agent:dscp": 0, "bfd-agent:host-stack": true}`)})
		if s, _ := r.fake.Session(1); s.DSCP.Value() != 0 || !s.HostStack {
			t.Errorf("session a is %+v", s)
		}
		r.set(&gpb.SetRequest{Delete: []*gpb.Path{path(eth0 + "/config/dscp")}})
		if got, _ := r.get(&gpb.GetRequest{}, eth0+"/state/dscp"); !strings.HasSuffix(got, "=48") {
			t.Errorf("got %s", got)
		}
	})
}

func TestASetThatFailsChangesNothing(t *testing.T) {
	run(t, func(r *rig) {
		before := r.server.store.Config()
		for _, c := range []struct {
			request *gpb.SetRequest
			code    codes.Code
			says    string
		}{
			{
				&gpb.SetRequest{Update: update(eth0+"/config/desired-minimum-tx-interval", "5")}, codes.InvalidArgument,
				"allowed range",
			},
			{&gpb.SetRequest{Update: update(eth0+"/config/enabled", `"yes"`)}, codes.InvalidArgument, "true or false"},
			{&gpb.SetRequest{Update: update(eth0+"/config/id", `"eth1"`)}, codes.InvalidArgument, "key"},
			{&gpb.SetRequest{Update: update(eth0+"/config", `{`)}, codes.InvalidArgument, "JSON"},
			{&gpb.SetRequest{Update: update(eth0+"/config/colour", `1`)}, codes.NotFound, "colour"},
			{
				&gpb.SetRequest{Replace: update(eth0+"/config/unsolicited-from", `[]`)}, codes.InvalidArgument,
				"use delete",
			},
			{&gpb.SetRequest{Replace: update(sessionC, `{}`)}, codes.InvalidArgument, "use delete"},
			{&gpb.SetRequest{Update: update(stateA, `"UP"`)}, codes.InvalidArgument, "read-only"},
			{
				&gpb.SetRequest{Update: update(sessionC+"/config/role", `"ACTIVE"`)}, codes.InvalidArgument,
				"needs a peer",
			},
			{
				&gpb.SetRequest{Update: update(sessionC+"/config/remote-address", `"192.0.2.2"`)},
				codes.InvalidArgument, "repeats the path",
			},
			{
				&gpb.SetRequest{Delete: []*gpb.Path{path("/bfd/sessions/session[name=a]")}}, codes.FailedPrecondition,
				"f.yaml",
			},
			{&gpb.SetRequest{Replace: update("/bfd/sessions", `{}`)}, codes.FailedPrecondition, "f.yaml"},
		} {
			c.request.Replace = append(update("/bfd/interfaces/interface[id=eth1]/config", `{"enabled": false}`),
				c.request.Replace...)
			_, err := r.client.Set(r.Context(), c.request)
			if status.Code(err) != c.code || !strings.Contains(err.Error(), c.says) ||
				r.server.store.Config() != before {
				t.Errorf("%v gives %v", c.request, err)
			}
		}
	})
}

func FuzzSet(f *testing.F) {
	f.Add(sessionC, `{"config": {"remote-address": "192.0.2.3", "auth-type": "SIMPLE", "auth-secret": "x"}}`, true)
	f.Add("/bfd", `{"interfaces": {"interface": [{"id": "e", "config": {"unsolicited-from": ["10.0.0.0/8"]}}]}}`, false)
	f.Add(eth0+"/config/detection-multiplier", "4", false)
	s := newServer(f, haltest.NewFake(99))
	f.Fuzz(func(t *testing.T, at, json string, replace bool) {
		request := &gpb.SetRequest{Update: update(at, json)}
		before := s.store.Config()
		if replace {
			request = &gpb.SetRequest{Replace: update(at, json), Delete: []*gpb.Path{path(at)}}
		}
		_, err := s.Set(t.Context(), request)
		now := s.store.Config()
		if status.Code(err) == codes.Unknown || err != nil && now != before || now.Entry(config.Session, "a") == nil {
			t.Errorf("got %v", err)
		}
		if _, err := s.Get(t.Context(), &gpb.GetRequest{}); err != nil {
			t.Errorf("afterwards Get gives %v", err)
		}
	})
}

func TestSetProfiles(t *testing.T) {
	const fast = "/bfd/profiles/profile[name=fast]"
	run(t, func(r *rig) {
		r.set(&gpb.SetRequest{Update: append(
			update("/bfd/sessions/session[name=a]/config/profile", `"fast"`),
			update("/bfd/profiles", `{"profile": [{"name": "fast", "config":
				{"detection-multiplier": 7, "control-plane-independent": true}}]}`)...)})
		r.set(&gpb.SetRequest{Update: update(fast+"/config/required-minimum-receive", "9000")})
		if s, _ := r.fake.Session(1); s.Packet.DetectMult != 7 || s.Packet.RequiredMinRx != 9*time.Millisecond {
			t.Errorf("session a is %+v", s)
		}
		for leaf, want := range map[string]string{
			fast + "/state/detection-multiplier":                            "=7",
			"/bfd/sessions/session[name=a]/state/control-plane-independent": "=true",
			peerA + "/state/control-plane-independent":                      "=false", // it runs nowhere yet
			peerA + "/state/profiles":                                       `=["fast"]`,
		} {
			if got, err := r.get(&gpb.GetRequest{}, leaf); !strings.HasSuffix(got, want) {
				t.Errorf("got %s, %v; want %s", got, err, want)
			}
		}
		_, err := r.client.Set(r.Context(), &gpb.SetRequest{Delete: []*gpb.Path{path(fast)}})
		if status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "no profile named") {
			t.Errorf("deleting a profile that is in use gives %v", err)
		}
		r.set(&gpb.SetRequest{Delete: []*gpb.Path{path(fast), path("/bfd/sessions/session[name=a]/config/profile")}})
		if s, _ := r.fake.Session(1); s.Packet.DetectMult != 3 {
			t.Errorf("session a is %+v", s)
		}
	})
}
