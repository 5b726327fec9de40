package ctl

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestShowSessions(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		stale := &api.Session{
			Peer: "2001:db8::9", Multihop: true, Vrf: "red", Passive: true, Failures: 2,
			State: stateDown, Stale: true, Since: ago(26 * time.Hour),
		}
		got := agentWith(session(stateUp, usable), stale).run(t, "show", "sessions")
		const want = `  LocalAddr  RemoteAddr   Interface       State  Rx-int  Tx-int  Mult  Since  Fails  HAL   Clients
* 192.0.2.1  192.0.2.2    eth0            Up     200     3.3     3     1m30s  0      ebpf  static,frr
  -          2001:db8::9  multihop (red)  Stale  -       -       0     1d02h  2      -

Sessions: 2, 1 Up, 1 Stale. * is the active role. Intervals are negotiated, in ms.
`
		if got.stdout != want || got.status != 0 {
			t.Errorf("status %d, and:\n%s", got.status, got.stdout)
		}
	})
}

func TestJSON(t *testing.T) {
	if got := agentWith().run(t, "show", "sessions", "--json"); got.stdout != "[]\n" {
		t.Errorf("no sessions give %q", got.stdout)
	}
	// Of a session that an ASIC runs, little is known.
	opaque := &api.Session{State: api.State_STATE_ADMIN_DOWN, Verdict: shutDown}
	got := agentWith(session(stateUp, undecided), opaque).run(t, "show", "sessions", "--json")
	var objects []map[string]json.RawMessage
	if err := json.Unmarshal([]byte(got.stdout), &objects); err != nil || len(objects) != 2 {
		t.Fatalf("%v in %+v", err, got)
	}
	for key, want := range map[string][2]string{
		"state":                {`"up"`, `"admin-down"`},
		"verdict":              {`"undecided"`, `"shut-down"`},
		"diagnostic":           {`"none"`, "null"},
		"local_discriminator":  {"17", "0"},
		"remote_discriminator": {"42", "null"},
		"tx_interval_us":       {"3300", "null"},
		"detection_time_us":    {"600000", "null"},
		"last_failure":         {"null", "null"},
		"history":              {"[]", "[]"},
	} {
		if got := [2]string{string(objects[0][key]), string(objects[1][key])}; got != want {
			t.Errorf("%s is %v, want %v", key, got, want)
		}
	}
}

func TestTextFromTheAgentCannotDriveTheTerminal(t *testing.T) {
	const text = "a\x1b[2J\rb"
	s := session(stateDown, failed)
	s.Name = text
	s.Interface = text
	s.Explanation = text
	s.Clients = []string{text}
	s.History = []*api.Transition{{Reason: text}}
	refusing := &fakeAgent{list: func(context.Context) ([]*api.Session, error) {
		return nil, status.Error(codes.InvalidArgument, text)
	}}
	for _, a := range []*fakeAgent{agentWith(s), refusing} {
		for _, command := range []string{"sessions", "session"} {
			got := a.run(t, "show", command, "192.0.2.2")
			all := got.stdout + got.stderr
			if strings.ContainsAny(all, "\x1b\r") || !strings.Contains(all, `a\x1b[2J\rb`) {
				t.Errorf("show %s prints %q", command, all)
			}
		}
	}
}

func TestErrors(t *testing.T) {
	two := agentWith(session(stateUp, usable), session(stateUp, usable))
	for _, test := range []struct {
		agent  *fakeAgent
		args   string
		status int
		says   string
	}{
		{agentIn([]phase{away(0)}), "show sessions", 1, "no agent is running at"},
		{agentWith(), "show session 192.0.2.9", 1, `there is no session with "192.0.2.9"`},
		{two, "show session 192.0.2.2 --json", 1, "matches 2 sessions"},
		{two, "show", 1, "which one?"},
		{two, "delete", 1, "Usage: bfdctl delete PEER"},
		{two, "add 192.0.2.2 --auth-secret x --auth-secret-file y", 1, "only one way"},
		// A mistake must not look like a session that is Down.
		{two, "check", checkError, "Usage: bfdctl check PEER"},
		{two, "check 192.0.2.2 --wait 3", checkError, "missing unit"},
	} {
		got := test.agent.run(t, strings.Fields(test.args)...)
		if got.status != test.status || !strings.Contains(got.stderr, test.says) || got.stdout != "" {
			t.Errorf("%s gives %+v, want %d and %q", test.args, got, test.status, test.says)
		}
	}
}

func TestRequestsCarryOnlyWhatWasGiven(t *testing.T) {
	secretFile := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(secretFile, []byte("sesame\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct {
		args []string
		want proto.Message
	}{
		{
			[]string{"add", "192.0.2.2", "--tx", "50ms", "--multihop", "--shutdown=false"},
			&api.AddSessionRequest{Settings: map[string]string{
				"peer": "192.0.2.2", "tx": "50ms", "multihop": "true", "shutdown": "false",
			}},
		},
		{
			[]string{"add", "192.0.2.2", "--auth-secret-file", secretFile},
			&api.AddSessionRequest{Settings: map[string]string{"peer": "192.0.2.2", "auth-secret-hex": "736573616d65"}},
		},
		{
			[]string{"shutdown", "uplink", "--vrf", "red"},
			&api.SetShutdownRequest{Selector: &api.Selector{Peer: "uplink", Vrf: "red"}, Shutdown: true},
		},
		{[]string{"enable", "uplink"}, &api.SetShutdownRequest{Selector: &api.Selector{Peer: "uplink"}}},
		{
			[]string{"show", "sessions", "--interface", "eth0", "--local", "192.0.2.1"},
			&api.ListSessionsRequest{Selector: &api.Selector{Interface: "eth0", Local: "192.0.2.1"}},
		},
	} {
		a := agentWith()
		got := a.run(t, test.args...)
		if got.status != 0 || !proto.Equal(a.request, test.want) {
			t.Errorf("%v sends %v, and gives %+v", test.args, a.request, got)
		}
	}
}

func TestWatchOutlastsARestart(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		stream := func(from, to api.State, end error) *fakeStream[api.WatchSessionsResponse] {
			change := &api.Change{
				Transition: &api.Transition{From: from, To: to, Reason: "why"}, Session: session(to, 0),
			}
			batch := &api.WatchSessionsResponse{Changes: []*api.Change{change}}
			return &fakeStream[api.WatchSessionsResponse]{messages: []*api.WatchSessionsResponse{batch}, err: end}
		}
		a := &fakeAgent{}
		a.watches = append(a.watches, stream(stateUp, stateDown, errAway))
		a.watches = append(a.watches, stream(stateDown, stateUp, status.Error(codes.ResourceExhausted, "too slow")))
		got := a.run(t, "watch")
		lines := strings.Split(strings.TrimSpace(got.stdout), "\n")
		if len(lines) != 2 || !strings.HasSuffix(lines[0], "192.0.2.2  eth0  Up -> Down: why") ||
			!strings.HasSuffix(lines[1], "Down -> Up: why") {
			t.Errorf("it prints %q", lines)
		}
		if got.status != 1 || !strings.Contains(got.stderr, "are missed") || !strings.Contains(got.stderr, "too slow") {
			t.Errorf("got %+v", got)
		}
	})
}

func TestTopShowsTheWorstStateOfEachSecond(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		const ms = time.Millisecond
		s := &api.Session{State: stateUp, Since: ago(1500 * ms), History: []*api.Transition{
			{Time: ago(7500 * ms), To: stateUp},
			{Time: ago(5600 * ms), To: stateDown},
			{Time: ago(5500 * ms), To: stateUp},
			{Time: ago(2500 * ms), To: api.State_STATE_ADMIN_DOWN},
			{Time: ago(1500 * ms), To: stateUp},
		}}
		if got := (screen{}).marks(s, nil, time.Now(), 10); got != "  ..X..aa." {
			t.Errorf("the history is %q", got)
		}
	})
}

func TestTopPutsTroubleFirst(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		got := []int{
			urgency(session(stateDown, failed)),
			urgency(&api.Session{State: stateUp, LastFailure: ago(59 * time.Second)}),
			urgency(&api.Session{State: stateUp, LastFailure: ago(time.Minute)}),
			urgency(session(stateDown, shutDown)),
		}
		if !slices.Equal(got, []int{3, 1, 0, 2}) {
			t.Errorf("the urgencies are %v", got)
		}
	})
}
