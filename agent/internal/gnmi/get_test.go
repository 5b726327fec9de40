package gnmi

import (
	"encoding/json"
	"runtime"
	"strings"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestGet(t *testing.T) {
	run(t, func(r *rig) {
		r.hear(wire.Init, wire.Down)
		const (
			ietf  = gpb.Encoding_JSON_IETF
			typed = gpb.Encoding_PROTO
		)
		for _, c := range []struct {
			encoding gpb.Encoding
			at, want string
		}{
			{gpb.Encoding_JSON, stateA, `="DOWN"`},
			{typed, stateA, "=DOWN"},
			{typed, peerA + "/state/local-diagnostic-code", "=NEIGHBOR_DOWN"},
			{typed, peerA + "/state/remote-diagnostic-code", "=PATH_DOWN"},
			{ietf, peerA + "/state/failure-transitions", `="1"`},
			{gpb.Encoding_JSON, peerA + "/state/failure-transitions", "=1"},
			{typed, peerA + "/state/bfd-agent:detection-time", "=uint_val:3000000"},
			{
				ietf, "/bfd/interfaces/interface[id=eth0]/config",
				`={"openconfig-bfd:id":"eth0","openconfig-bfd:desired-minimum-tx-interval":50000}`,
			},
			{typed, "/bfd/interfaces/interface[id=eth0]/state/required-minimum-receive", "=uint_val:200000"},
			{
				typed, "/bfd/*/interface[id=*]/peers/peer/state/multihop",
				"[id=without-interface]/peers/peer[local-discriminator=2]/state/multihop=bool_val:true",
			},
			{typed, "/.../peer[local-discriminator=1]/.../session-state", stateA + "=DOWN"},
			{typed, "openconfig:" + stateA, "=DOWN"},
			{typed, "openconfig-bfd:" + stateA, "=DOWN"},
			{typed, "/openconfig-bfd:" + stateA[1:], "=DOWN"},
		} {
			got, err := r.get(&gpb.GetRequest{Encoding: c.encoding}, c.at)
			if err != nil || !strings.HasSuffix(got, c.want) {
				t.Errorf("%s in %v is %q, %v", c.at, c.encoding, got, err)
			}
		}
	})
}

func TestGetFilters(t *testing.T) {
	run(t, func(r *rig) {
		for _, c := range []struct {
			request    *gpb.GetRequest
			has, lacks string
		}{
			{&gpb.GetRequest{Type: gpb.GetRequest_CONFIG}, `"config"`, `"state"`},
			{&gpb.GetRequest{Type: gpb.GetRequest_STATE}, `"enabled"`, `"config"`},
			{&gpb.GetRequest{Type: gpb.GetRequest_OPERATIONAL}, "session-state", `"enabled"`},
			{&gpb.GetRequest{UseModels: []*gpb.ModelData{{Name: "openconfig-bfd"}}}, "session-state", "multihop"},
		} {
			got, err := r.get(c.request, "/bfd")
			if err != nil || !strings.Contains(got, c.has) || strings.Contains(got, c.lacks) {
				t.Errorf("%v gives %s, %v", c.request, got, err)
			}
		}
		for _, target := range []string{"", "box"} {
			reply, err := r.client.Get(r.Context(), &gpb.GetRequest{
				Prefix: &gpb.Path{Target: target, Elem: path("/bfd").GetElem()},
				Path:   []*gpb.Path{path("/agent"), path("/sessions")},
			})
			all := reply.GetNotification()
			if err != nil || len(all) != 2 || all[1].GetPrefix().GetTarget() != target || all[1].GetTimestamp() == 0 {
				t.Errorf("got %v, %v", reply, err)
			}
		}
	})
}

func TestGetErrors(t *testing.T) {
	run(t, func(r *rig) {
		for at, want := range map[string]codes.Code{
			"/bfd/interfaces/interface[id=eth9]":   codes.NotFound,
			peerA + "/state/last-failure-time":     codes.NotFound,
			"/bfd/interfaces/interface[name=eth0]": codes.InvalidArgument,
			"/bfd//interfaces":                     codes.InvalidArgument,
			"/system":                              codes.Unimplemented,
			"cli:/bfd":                             codes.Unimplemented,
		} {
			if _, err := r.get(&gpb.GetRequest{}, at); status.Code(err) != want {
				t.Errorf("%s gives %v, want %v", at, err, want)
			}
		}
		_, err := r.get(&gpb.GetRequest{Encoding: gpb.Encoding_ASCII}, "/bfd")
		if status.Code(err) != codes.Unimplemented {
			t.Errorf("ASCII gives %v", err)
		}
	})
}

func TestRepliesThatNobodyReadsAreLimited(t *testing.T) {
	var u unsent
	reply := make([]byte, maxUnsent+1)
	u.add(reply)
	if status.Code(u.admit()) != codes.ResourceExhausted {
		t.Error("a Get was let in")
	}
	runtime.KeepAlive(reply)
	if u.admit() != nil {
		t.Error("a reply that is gone still counts")
	}
}

func FuzzPath(f *testing.F) {
	for _, seed := range []string{
		stateA, "/bfd/*/.../state", "openconfig:/bfd/sessions/session[name=*]", "/.../.../*",
	} {
		f.Add(seed)
	}
	s := newServer(f, haltest.NewFake(99))
	f.Fuzz(func(t *testing.T, text string) {
		encoded, err := s.Get(t.Context(), &gpb.GetRequest{
			Path: []*gpb.Path{path(text)}, Encoding: gpb.Encoding_JSON_IETF,
		})
		if err != nil {
			if status.Code(err) == codes.Unknown {
				t.Errorf("got %v", err)
			}
			return
		}
		var reply gpb.GetResponse
		if err := proto.Unmarshal(encoded.ProtoReflect().GetUnknown(), &reply); err != nil {
			t.Fatal(err)
		}
		for _, u := range reply.GetNotification()[0].GetUpdate() {
			if !json.Valid(u.GetVal().GetJsonIetfVal()) || strings.Contains(u.GetPath().String(), "*") {
				t.Errorf("got %v", u)
			}
		}
	})
}
