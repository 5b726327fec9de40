package hooks

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	followsOne = "hooks: [{command: [/one], peer: 10.0.0.2}, {command: [/all]}]"
	enough     = 10 * time.Second
)

// A rig runs hooks in a simulated world, and records their runs in place of running them.
type rig struct {
	*testing.T
	*simtest.World
	hold    *simtest.Agent
	manager *manager.Manager
	hooks   *Hooks

	mu   sync.Mutex
	runs map[string][]string // the states, by command
}

func run(t *testing.T, file string, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, World: simtest.New(t, 2), runs: map[string][]string{}}
		r.Durable = true
		r.start(file)
		test(r)
		r.kill()
	})
}

func (r *rig) start(file string) {
	log := slog.New(slog.DiscardHandler)
	r.hold = r.Attach()
	r.manager = manager.New(r.hold, &config.Config{}, log)
	r.hooks = New(r.manager, log)
	r.hooks.execute = r.record
	r.load(file)
	r.manager.Start()
	simtest.Pass(enough)
}

func (r *rig) record(ctx context.Context, hook *config.Hook, c change) error {
	r.mu.Lock()
	r.runs[hook.Command[0]] = append(r.runs[hook.Command[0]], c.to.String())
	r.mu.Unlock()
	if hook.Command[0] == "/hangs" {
		<-ctx.Done()
	}
	return nil
}

func (r *rig) load(file string) {
	c, err := config.Parse("f.yaml", []byte(file))
	labtest.Must(r, err)
	r.manager.Atomically(func() {
		r.manager.Configure(c)
		r.hooks.Configure(c)
	})
}

func (r *rig) kill() {
	labtest.Must(r, r.hold.Detach())
	r.manager.Stop(true)
	r.hooks.Close()
}

func (r *rig) after(c simtest.Condition) {
	r.Set(0, c)
	simtest.Pass(enough)
}

// expect checks a command's runs since the last call.
func (r *rig) expect(command, want string) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := strings.Join(r.runs[command], " "); got != want {
		r.Errorf("%s ran for %q, want %q", command, got, want)
	}
	delete(r.runs, command)
}

func TestHooksFollowVerdictsOrStates(t *testing.T) {
	const file = `hooks:
  - {command: [/hangs], peer: 10.0.0.2}
  - {command: [/one], peer: 10.0.0.2}
  - {command: [/held], peer: 10.0.0.2, hold-down: 1m}
  - {command: [/all], on: [down, admin-down]}`
	run(t, file, func(r *rig) {
		r.after(simtest.Condition{Cut: true})
		r.after(simtest.Condition{})
		r.load(file)
		r.after(simtest.Condition{ShutDown: true})
		r.expect("/hangs", "up")
		r.expect("/one", "up down up admin-down")
		r.expect("/held", "up down admin-down")
		r.expect("/all", "down admin-down")
		r.load("")
		r.after(simtest.Condition{})
		r.expect("/one", "")
	})
}

func TestAPathThatDiedAroundACrashIsNeverCalledUp(t *testing.T) {
	for _, cutAfterCrash := range []time.Duration{-time.Second, -600 * time.Millisecond, -1, 1, time.Second} {
		for _, startAfterBoth := range []time.Duration{0, 300 * time.Millisecond, 2 * time.Minute} {
			t.Run(fmt.Sprint(cutAfterCrash, ",", startAfterBoth), func(t *testing.T) {
				run(t, followsOne, func(r *rig) {
					steps := []func(){r.kill, func() { r.Set(0, simtest.Condition{Cut: true}) }}
					if cutAfterCrash < 0 {
						slices.Reverse(steps)
					}
					steps[0]()
					simtest.Pass(cutAfterCrash.Abs())
					steps[1]()
					simtest.Pass(startAfterBoth)
					clear(r.runs)
					r.start(followsOne)
					r.expect("/one", "down")
					if cutAfterCrash > 0 {
						r.expect("/all", "down")
					}
				})
			})
		}
	}
}

func TestAHookWhoseClaimIsRefusedIsToldAndTriesAgain(t *testing.T) {
	const scarce = "dynamic-discriminators: {min: 9000, max: 9000}\n"
	const other = "{command: [/other], peer: 10.0.1.2}"
	const one = "{command: [/one], peer: 10.0.0.2}"
	run(t, scarce+"hooks: ["+other+"]", func(r *rig) {
		r.load(scarce + "hooks: [" + other + ", " + one + "]")
		simtest.Pass(enough)
		r.expect("/one", "down")
		r.load(scarce + "hooks: [" + one + "]")
		simtest.Pass(enough)
		r.expect("/one", "up")
	})
}

func TestASlowHookLosesItsOldestRuns(t *testing.T) {
	labtest.Bubble(t, func(t *testing.T) {
		var reasons []string
		h := &Hooks{log: slog.New(slog.DiscardHandler), ctx: t.Context()}
		h.execute = func(_ context.Context, _ *config.Hook, c change) error {
			reasons = append(reasons, c.reason)
			time.Sleep(time.Second)
			return nil
		}
		r := h.newRunner(&config.Hook{Command: []string{"/slow"}})
		for i := range 100 {
			r.offer(change{session: &status.Status{}, reason: fmt.Sprint(i)})
			synctest.Wait()
		}
		h.running.Wait()
		if len(reasons) != 1+maxRuns || reasons[0] != "0" || reasons[1] != "68" || reasons[maxRuns] != "99" {
			t.Errorf("it ran for %v", reasons)
		}
	})
}

func TestACommandGetsTextAsText(t *testing.T) {
	const name = "$(reboot); `x` 'y'"
	path := hal.Path{Peer: netip.MustParseAddr("192.0.2.2")}
	c := change{session: &status.Status{Name: name, Path: path, Demand: &status.Demand{}}, to: wire.Up}
	script := `echo "$BFD_STATE $BFD_PEER $BFD_SESSION [$BFD_LOCAL$HOME]"; exit 3`
	err := execute(t.Context(), &config.Hook{Command: []string{"/bin/sh", "-c", script}, Timeout: time.Minute}, c)
	if want := "exit status 3: up 192.0.2.2 " + name + " []"; fmt.Sprint(err) != want {
		t.Errorf("got %v, want %s", err, want)
	}
	err = execute(t.Context(), &config.Hook{Command: []string{"/bin/sleep", "60"}, Timeout: 50 * time.Millisecond}, c)
	if !strings.Contains(fmt.Sprint(err), "timeout of 50ms") && !strings.Contains(fmt.Sprint(err), "deadline") {
		t.Errorf("a command that hangs gives %v", err)
	}
}

func TestAHookForAllFollowsASessionWhoseCardIsAway(t *testing.T) {
	session := func(state wire.State, verdict status.Verdict, ups uint64) *status.Status {
		s := &status.Status{Location: &hal.Location{}, Verdict: verdict, Tally: status.Tally{Ups: ups}}
		s.State = state
		return s
	}
	up := session(wire.Up, status.Usable, 1)
	stale := session(wire.Up, status.Undecided, 1)
	givenUp := session(wire.Up, status.Failed, 1)
	down := session(wire.Down, status.Failed, 1)
	for want, story := range map[string][]*status.Status{
		"":             {up, stale, up},
		"down up":      {up, stale, givenUp, up},
		"down":         {up, stale, givenUp, down},
		"down up down": {stale, givenUp, nil, stale, nil, down},
		"up":           {nil, session(wire.Down, status.Undecided, 0), up},
	} {
		var got []string
		for i := 1; i < len(story); i++ {
			if c, isChange := changeOf(manager.Event{Old: story[i-1], New: story[i]}); isChange {
				got = append(got, c.to.String())
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("the hook ran for %q, want %q", got, want)
		}
	}
}
