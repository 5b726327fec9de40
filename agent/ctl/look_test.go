package ctl

import (
	"context"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

func (a *fakeAgent) ListConfig(
	context.Context, *api.ListConfigRequest, ...grpc.CallOption,
) (api.Control_ListConfigClient, error) {
	return &fakeStream[api.ListConfigResponse]{messages: []*api.ListConfigResponse{a.config}, err: io.EOF}, nil
}

func (a *fakeAgent) ListRoutes(
	context.Context, *api.ListRoutesRequest, ...grpc.CallOption,
) (api.Control_ListRoutesClient, error) {
	return &fakeStream[api.ListRoutesResponse]{messages: []*api.ListRoutesResponse{a.routes}, err: io.EOF}, nil
}

// selective returns an agent whose one session is picked by its address, its name or no selector.
func selective(s *api.Session) *fakeAgent {
	a := &fakeAgent{}
	a.list = func(context.Context) ([]*api.Session, error) {
		request, _ := a.request.(*api.ListSessionsRequest)
		if peer := request.GetSelector().GetPeer(); peer != "" && peer != s.GetPeer() && peer != s.GetName() {
			return nil, nil
		}
		return []*api.Session{s}, nil
	}
	return a
}

func TestWordsThatAreNeitherAddressNorName(t *testing.T) {
	a := selective(session(stateUp, usable))
	for _, args := range []string{
		"watch typo", "show sessions typo", "show sessions typo --json", "show neighbors 192.0.2.256 detail",
	} {
		got := a.run(t, strings.Fields(args)...)
		if got.status != 1 || !strings.Contains(got.stderr, "neither an address nor the name") || got.stdout != "" {
			t.Errorf("%s gives %+v", args, got)
		}
	}
	absent := a.run(t, "show", "sessions", "192.0.2.9", "--json")
	a.config = &api.ListConfigResponse{Entries: []*api.ConfigEntry{{Section: "sessions", Name: "lag"}}}
	idle := a.run(t, "show", "sessions", "lag", "--json")
	if absent.stdout != "[]\n" || idle.stdout != "[]\n" {
		t.Errorf("an address gives %+v, and a session that does not run %+v", absent, idle)
	}
}

func TestTheDellHabit(t *testing.T) {
	s := session(stateUp, usable)
	for _, args := range []string{"neighbors detail", "bfd neighbors detail", "sessions 192.0.2.2 detail"} {
		got := selective(s).run(t, strings.Fields("show "+args)...)
		if !strings.HasPrefix(got.stdout, "Session with 192.0.2.2 on eth0 is Up") {
			t.Errorf("show %s gives %+v", args, got)
		}
	}
	s.Name = "detail"
	if got := selective(s).run(t, "show", "sessions", "detail"); !strings.Contains(got.stdout, "RemoteAddr") {
		t.Errorf("a session named detail gives %+v", got)
	}
}

func TestOutputFitsAConsole(t *testing.T) {
	const long = "2001:db8:1111:2222:3333:4444:5555:6666"
	const reason = "its session is shut down, and the next hop has no carrier or does not answer ARP or ND"
	wide := session(stateDown, failed)
	wide.Peer = long
	wide.Local = long
	wide.Interface = "enp129s0f1np1.7"
	tracking := &api.Tracking{Reason: reason, Peer: long, State: stateDown}
	for _, s := range []*api.Session{session(stateUp, usable), wide} {
		a := agentWith(s)
		a.width = consoleWidth
		a.routes = &api.ListRoutesResponse{
			Routes: []*api.Route{{Prefix: "2001:db8::/48", Via: s.GetPeer(), Interface: "eth0", Tracking: tracking}},
			Rules:  []*api.Rule{{Priority: 1, From: "2001:db8::/48", Fwmark: 1, Tracking: tracking}},
		}
		routes := a.run(t, "show", "routes").stdout
		if !strings.Contains(strings.Join(strings.Fields(routes), " "), reason) {
			t.Errorf("the reason is lost:\n%s", routes)
		}
		top := append(topLegend(consoleWidth), screen{}.topTable([]*api.Session{s}, nil, consoleWidth)...)
		for _, out := range []string{a.run(t, "show", "sessions").stdout, routes, strings.Join(top, "\n")} {
			if !strings.Contains(out, s.GetPeer()) {
				t.Errorf("the peer is lost:\n%s", out)
			}
			for line := range strings.SplitSeq(out, "\n") {
				if len(line) > consoleWidth {
					t.Errorf("a line has %d columns:\n%s", len(line), out)
				}
			}
		}
	}
}

func TestRoutesAndConfigAsJSON(t *testing.T) {
	a := agentWith()
	a.routes = &api.ListRoutesResponse{Routes: []*api.Route{
		{Prefix: "0.0.0.0/0", Via: "192.0.2.2", Table: 254, Tracking: &api.Tracking{Installed: true}},
	}}
	a.config = &api.ListConfigResponse{File: "f", Entries: []*api.ConfigEntry{
		{Section: "defaults", Settings: []*api.Setting{{Key: "auth-secret", Hidden: true, Source: "file", Line: 2}}},
	}}
	for command, want := range map[string]string{
		"routes": `{"routes":[{"prefix":"0.0.0.0/0","via":"192.0.2.2","interface":"","vrf":"","table":254,"metric":0,` +
			`"shadowed_by":null,"installed":true,"reason":"","peer":null,"state":null}],"rules":[]}`,
		"config": `{"file":"f","entries":[{"section":"defaults","name":"","settings":{"auth-secret":` +
			`{"value":null,"source":"file","line":2,"inherited_from":null}}}],"warnings":[]}`,
	} {
		got, err := json.Marshal(json.RawMessage(a.run(t, "show", command, "--json").stdout))
		if string(got) != want {
			t.Errorf("show %s gives %s, %v", command, got, err)
		}
	}
}
