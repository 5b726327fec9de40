package ctl

import (
	"bufio"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
)

func change(minutesAgo time.Duration, peer, from, to, reason string, failure *journal.Failure) *journal.Record {
	r := journal.NewRecord(time.Now().Truncate(time.Second).Add(-minutesAgo*time.Minute), journal.KindState, reason)
	r.Peer = peer
	r.Interface = "eth0"
	r.From = from
	r.To = to
	r.Failure = failure
	return r
}

// lastNight returns a state directory with its journal.
func lastNight(t *testing.T) string {
	dir := t.TempDir()
	j := journal.Open(journal.Options{
		Dir: journal.DirIn(dir), Size: func() int64 { return 1 << 20 }, Observe: func(*journal.Record) {},
		Log: slog.Default(),
	})
	const silence = "nothing received for the detection time of 1s"
	records := []*journal.Record{
		change(50, "192.0.2.2", "down", "up", "the peer hears us", nil),
		change(53, "192.0.2.2", "up", "down", silence, &journal.Failure{}),
		change(45, "2001:db8::2", "up", "down", "\x1b[2J", &journal.Failure{}),
		change(40, "192.0.2.2", "up", "down", silence, &journal.Failure{}),
		journal.NewRecord(time.Now().Add(-39*time.Minute-30*time.Second), journal.KindCrash, "a crash"),
		change(39, "192.0.2.2", "down", "up", "the peer hears us", nil),
		change(10, "192.0.2.2", "up", "down", "the peer says Down, and more",
			&journal.Failure{PeerGaveUpFirst: true, Lost: 4}),
	}
	records[2].Name = "isp"
	j.Add(records...)
	j.Flush(t.Context())
	j.Close()
	return dir
}

func TestHistoryEndsInASummary(t *testing.T) {
	out := agentWith().run(t, "history", "192.0.2.2", "--state-dir", lastNight(t)).stdout
	for _, want := range []string{
		"Up -> Down: the peer says Down, and more; the peer gave up first\n", "a crash\n",
		"Summary: 3 failures. Down for 4m0s in all, and for 3m0s at the longest. Down 10m0",
		"     2  nothing received for the detection time of 1s\n     1  the peer says Down, after loss\n",
	} {
		if !strings.Contains(out, want) || strings.Contains(out, "db8") {
			t.Errorf("%q is missing, or another peer is there:\n%s", want, out)
		}
	}
}

func TestTheSummaryHasAnOutageThatBeganEarlier(t *testing.T) {
	now := time.Now().Truncate(time.Second)
	got := summarize([]*journal.Record{
		change(90, "192.0.2.2", "up", "down", "", &journal.Failure{}), change(80, "192.0.2.2", "down", "up", "", nil),
		change(70, "192.0.2.2", "up", "down", "", &journal.Failure{}), change(20, "192.0.2.2", "down", "up", "", nil),
	}, now.Add(-time.Hour))
	if got.failures != 0 || got.down.Round(time.Minute) != 40*time.Minute {
		t.Errorf("the summary of the last hour is %+v", got)
	}
}

func TestHistorySelectsAndSorts(t *testing.T) {
	dir := lastNight(t)
	for args, want := range map[string]string{
		"":                           "down up down down - up down",
		"--since 44m":                "down - up down",
		"--since 1d 192.0.2.2@eth0":  "down up down up down",
		"192.0.2.2 --interface eth1": "",
		"2001:DB8:0::2":              "down",
		"isp --vrf default":          "down",
	} {
		result := agentWith().run(t, append([]string{"history", "--json", "--state-dir", dir},
			strings.Fields(args)...)...)
		var got []string
		for line := range strings.Lines(result.stdout) {
			record := recordJSON{To: "-"}
			if err := json.Unmarshal([]byte(line), &record); err != nil {
				t.Fatal(err)
			}
			got = append(got, record.To)
		}
		if strings.Join(got, " ") != want || result.status != 0 {
			t.Errorf("%s gives %q and %s", args, got, result.stderr)
		}
	}
	if out := agentWith().run(t, "history", "--state-dir", dir).stdout; strings.Contains(out, "\x1b") {
		t.Errorf("an escape reaches the terminal: %q", out)
	}
	for args, want := range map[string]string{"--since soon": "not a duration", "": "give the agent's --state-dir"} {
		result := agentWith().run(t, append([]string{"history"}, strings.Fields(args)...)...)
		if result.status == 0 || !strings.Contains(result.stderr, want) {
			t.Errorf("%s gives %+v", args, result)
		}
	}
}

// onConsole returns the lines that write prints at 80 by 24.
func onConsole(t *testing.T, write func(screen)) []string {
	t.Helper()
	var out strings.Builder
	s := screen{out: bufio.NewWriter(&out), width: consoleWidth, height: consoleHeight}
	write(s)
	_ = s.out.Flush()
	lines := strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n")
	tooWide := slices.ContainsFunc(lines, func(line string) bool { return len(line) > consoleWidth })
	if tooWide || len(lines) > consoleHeight-2 {
		t.Errorf("this does not fit:\n%s", out.String())
	}
	return lines
}

func TestASessionFitsOneScreen(t *testing.T) {
	s := session(stateDown, failed)
	s.Peer = "2001:db8:1111:2222:3333:4444:5555:6666"
	s.Local = "2001:db8:1111:2222:3333:4444:5555:7777"
	s.Auth = "keyed-sha1"
	s.KeyIds = []uint32{7, 8}
	s.Explanation = strings.Repeat("because ", 30)
	s.Counters = &api.Counters{Received: 90, Lost: new(uint64(10)), RemoteKeyId: new(uint32(8))}
	for i := range lastTransitions {
		s.History = append(s.History, &api.Transition{Reason: fmt.Sprint(strings.Repeat("why ", 20), "number ", i)})
	}
	text := strings.Join(onConsole(t, func(out screen) { out.details([]*api.Session{s}) }), "\n")
	for _, want := range []string{"Session with", "number 9", "10, or 10%, estimated", "Add | cat"} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing:\n%s", want, text)
		}
	}
	if all := agentWith(s).run(t, "show", "session", s.GetPeer()).stdout; !strings.Contains(all, "number 0") ||
		!strings.Contains(all, "we sign with 7, and accept 7, 8; the peer signs with 8") {
		t.Errorf("a pipe gets:\n%s", all)
	}
}

func TestStatusFitsOneScreenAndNamesEachKind(t *testing.T) {
	report := &operatorapi.GetStatusResponse{}
	for _, kind := range []string{"frr", "shadowed", "lossy"} {
		for i := range 50 {
			problem := &operatorapi.Problem{Kind: kind, Text: fmt.Sprint(kind, i), Remedy: "mend " + kind}
			report.Problems = append(report.Problems, problem)
			report.Failures = append(report.Failures,
				&operatorapi.RecentFailure{Session: &api.Session{Peer: problem.GetText()}})
		}
	}
	text := strings.Join(onConsole(t, func(out screen) { out.printStatus(report, false) }), "\n")
	for _, want := range []string{"UNHEALTHY", "mend frr", "shadowed0", "mend lossy", "frr0 on -, since deleted"} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing:\n%s", want, text)
		}
	}
	if result := agentWith().run(t, "status"); result.status != statusNoAgent {
		t.Errorf("without an agent it gives %+v", result)
	}
}

func TestAllHelpFitsAConsole(t *testing.T) {
	var check func(cmd *cobra.Command)
	check = func(cmd *cobra.Command) {
		out := agentWith().run(t, append(strings.Fields(cmd.CommandPath())[1:], "--help")...).stdout
		for line := range strings.Lines(out) {
			if len(line) > consoleWidth+1 {
				t.Errorf("%s: %s", cmd.CommandPath(), line)
			}
		}
		if !strings.Contains(out, "--socket") {
			t.Errorf("the help of %s is %q", cmd.CommandPath(), out)
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	check(new(program).root("test"))
}

func TestStateAndNameInTheTable(t *testing.T) {
	down := session(stateDown, failed)
	down.Peer = "192.0.2.9"
	down.Name = "isp"
	up := session(stateUp, usable)
	up.Name = "192.0.2.2@eth0"
	a := agentWith(up, down)
	if out := a.run(t, "show", "sessions", "--state", "down").stdout; !strings.Contains(out, "  isp\n") ||
		strings.Contains(out, "192.0.2.2") || !strings.Contains(out, "2, 1 Up, 1 Down") {
		t.Errorf("those that are Down are:\n%s", out)
	}
	if out := a.run(t, "show", "sessions", "--state", "up,init").stdout; strings.Contains(out, "Name") {
		t.Errorf("a default name is shown:\n%s", out)
	}
	if result := a.run(t, "show", "sessions", "--state", "dwon"); !strings.Contains(result.stderr, "not one of") {
		t.Errorf("a mistake gives %+v", result)
	}
}

func TestLettersAreNoArrows(t *testing.T) {
	keys := make(chan key, 99)
	readKeys(strings.NewReader("AB56\x1b[A\x1bOB\x1b[6~\x1b[15~\x1b[1;5B\x1bq"), keys)
	var got []key
	for k := range keys {
		got = append(got, k)
	}
	if want := []key{lineUp, lineDown, pageDown, quit}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestTopDrawsTheTimeBeforeARestart(t *testing.T) {
	now := time.Now()
	at := func(secondsAgo time.Duration, from, to api.State) *api.Transition {
		return &api.Transition{Time: timestamppb.New(now.Add(-secondsAgo*time.Second - time.Second/2)), From: from,
			To: to}
	}
	s := session(stateUp, usable)
	s.History = []*api.Transition{at(1, stateDown, stateUp)}
	s.Since = s.GetHistory()[0].GetTime()
	before := &past{
		transitions: map[pathKey][]*api.Transition{
			keyOf(s): {at(9, stateUp, stateDown), at(8, stateDown, stateUp), at(1, stateDown, stateUp)},
		},
		ends: []time.Time{now.Add(-5 * time.Second)},
	}
	before.extend(s, now.Add(-time.Minute))
	if got := (screen{}).marks(s, before.ends, now, 12); got != "..XX...   .." {
		t.Errorf("got %q", got)
	}
}
