package ctl

import (
	"context"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A phase is what the agent answers from some time on.
type phase struct {
	from     time.Duration
	verdicts []api.Verdict // of sessions that all show Up
	away     bool
}

func says(from time.Duration, verdicts ...api.Verdict) phase {
	return phase{from: from, verdicts: verdicts}
}

func away(from time.Duration) phase { return phase{from: from, away: true} }

func agentIn(phases []phase) *fakeAgent {
	start := time.Now()
	return &fakeAgent{list: func(context.Context) (sessions []*api.Session, err error) {
		var now phase
		for _, p := range phases {
			if time.Since(start) >= p.from {
				now = p
			}
		}
		if now.away {
			return nil, errAway
		}
		for _, verdict := range now.verdicts {
			sessions = append(sessions, session(stateUp, verdict))
		}
		return sessions, nil
	}}
}

func TestCheck(t *testing.T) {
	const (
		soon   = 200 * time.Millisecond
		second = time.Second
	)
	for _, test := range []struct {
		name, flags string
		phases      []phase
		status      int
		word        string
		took        time.Duration
	}{
		{"usable", "", []phase{says(0, usable)}, 0, "up", 0},
		{"failed", "--wait 3s", []phase{says(0, failed)}, 1, "down", 0},
		{"shut down", "", []phase{says(0, failed, shutDown)}, 3, "admin-down", 0},
		{"shut down, and allowed", "--admin-down-ok", []phase{says(0, shutDown)}, 0, "admin-down", 0},
		{"the best counts", "", []phase{says(0, shutDown, undecided, usable, failed)}, 0, "up", 0},
		{"no session", "", []phase{says(0)}, 2, "", 0},
		{"no agent", "", []phase{away(0)}, 2, "", 0},
		{"no agent for long", "--wait 3s", []phase{away(0)}, 2, "", 3*second - checkPause},
		{"a restart", "--wait 3s", []phase{away(0), says(second, usable)}, 0, "up", second},

		{"proved alive", "", []phase{says(0, undecided), says(soon, usable)}, 0, "up", soon},
		{"proved dead", "--wait 3s", []phase{says(0, undecided), says(soon, failed)}, 1, "down", soon},
		{"one of two undecided", "", []phase{says(0, failed, undecided), says(soon, failed, usable)}, 0, "up", soon},
		{"never proved", "", []phase{says(0, undecided)}, 1, "down", detectionTime},
		{"never proved, long wait", "--wait 9s", []phase{says(0, undecided)}, 1, "down", 9 * second},
		{"never proved, short wait", "--wait 100ms", []phase{says(0, undecided)}, 1, "down", detectionTime},
		{
			"a late agent leaves a whole detection time", "--wait 1100ms",
			[]phase{away(0), says(second, undecided)}, 1, "down", second + detectionTime,
		},
		{
			"a restart while undecided", "--wait 3s",
			[]phase{says(0, undecided), away(soon), says(second, usable)}, 0, "up", second,
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			labtest.Bubble(t, func(t *testing.T) {
				got := agentIn(test.phases).run(t, strings.Fields("check 192.0.2.2 "+test.flags)...)
				if got.status != test.status || strings.TrimSpace(got.stdout) != test.word || got.took != test.took {
					t.Errorf("got %+v, want %d and %q after %v", got, test.status, test.word, test.took)
				}
				if (got.stderr != "") != (test.status == checkError) {
					t.Errorf("it says %q", got.stderr)
				}
			})
		})
	}
}

func TestCheckHoldsDownOnlyAfterAFailure(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		for _, test := range []struct {
			failures uint64
			holdDown string
			status   int
		}{{0, "91s", checkUp}, {1, "91s", checkDown}, {1, "90s", checkUp}} {
			s := session(stateUp, usable)
			s.Failures = test.failures
			got := agentWith(s).run(t, "check", "192.0.2.2", "--hold-down", test.holdDown)
			if got.status != test.status {
				t.Errorf("%+v gives %+v", test, got)
			}
		}
	})
}

func TestCheckDoesNotWaitForAPeerThatWasNeverHeard(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		got := agentWith(&api.Session{State: stateDown, Verdict: undecided}).run(t, "check", "192.0.2.2")
		if got.status != checkDown || got.took != 0 {
			t.Errorf("got %+v", got)
		}
	})
}

func TestCheckGivesUpOnAFrozenAgent(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		frozen := &fakeAgent{list: func(ctx context.Context) ([]*api.Session, error) {
			<-ctx.Done()
			return nil, status.FromContextError(ctx.Err()).Err()
		}}
		for wait, want := range map[string]time.Duration{"0s": answerTime, "2s": 2 * time.Second} {
			got := frozen.run(t, "check", "192.0.2.2", "--wait", wait)
			if got.status != checkError || got.took != want {
				t.Errorf("--wait %s gives %+v", wait, got)
			}
		}
	})
}
