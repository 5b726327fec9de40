package software

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

type fakeThread struct {
	blocks, stopped int64
	ran, waited     time.Duration
}

func (f *fakeThread) usage() (int64, time.Duration) { return f.blocks, f.ran }
func (f *fakeThread) stops() int64                  { return f.stopped }
func (f *fakeThread) queued() time.Duration         { return f.waited }

func TestOnlyTimeThatTheKernelCannotAccountForIsAPause(t *testing.T) {
	const late = 400 * time.Millisecond
	// A part of a round has the thread's account at its end.
	type part struct {
		late time.Duration
		fakeThread
	}
	once := fakeThread{blocks: 1}
	twice := fakeThread{blocks: 2}
	for _, c := range []struct {
		name        string
		work, sleep part
		want        time.Duration
	}{
		{"paused while asleep", part{}, part{late, once}, late},
		{"paused while asleep, after yielding to Go's scheduler", part{0, once}, part{late, twice}, late},
		{"paused while at work", part{late: late}, part{0, once}, late},
		{"stopped while asleep", part{}, part{late, fakeThread{blocks: 2, stopped: 1}}, 0},
		{"paused while asleep, and then held by Go's scheduler", part{}, part{late, twice}, late},
		{"blocked while at work", part{late, once}, part{0, twice}, 0},
		{"kept from the CPU", part{}, part{late, fakeThread{blocks: 1, waited: late}}, 0},
		{"overloaded", part{late, fakeThread{ran: late}}, part{0, fakeThread{blocks: 1, ran: late}}, 0},
		{"punctual", part{}, part{0, once}, 0},
	} {
		const start = pace.Instant(time.Hour)
		thread := &fakeThread{}
		w := pauseWatch{thread: thread}
		w.afterSleep(start, start)
		slept := start + pace.Instant(c.work.late)
		*thread = c.work.fakeThread
		w.afterWork(slept)
		due := slept + pace.Instant(interval)
		*thread = c.sleep.fakeThread
		w.afterSleep(due, due+pace.Instant(c.sleep.late))
		if w.last.Length != c.want {
			t.Errorf("%s: the pause is %v, want %v", c.name, w.last.Length, c.want)
		}
	}
}

func TestTheKernelCountsAThreadsSleeps(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := openThisThread()
	defer thread.close()
	before, _ := thread.usage()
	time.Sleep(5 * time.Millisecond)
	after, _ := thread.usage()
	if after <= before || thread.schedstat >= 0 && thread.queued() <= 0 {
		t.Errorf("it blocked %d times, and waited for %v", after-before, thread.queued())
	}
}

func TestAFailureAfterAPauseSaysSo(t *testing.T) {
	for kind, fail := range map[hal.EventKind]func(*rig){
		hal.Expired:  func(r *rig) { r.pass(detection) },
		hal.Received: func(r *rig) { r.receive(peerDown) },
	} {
		r := newRig(t)
		r.program()
		r.loop.pauses.last = pace.Pause{End: r.loop.now, Length: time.Second}
		fail(r)
		if event := <-r.events; event.Kind != kind || event.Paused != time.Second {
			t.Errorf("got %+v, want kind %d", event, kind)
		}
	}
}

// The test runs itself again, so that there is a process to stop.
func TestTheWitnessRunsWhenItsProcessIsStopped(t *testing.T) {
	const mark = "BFD_TEST_WITNESS"
	if os.Getenv(mark) == "" {
		again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		again.Env = append(os.Environ(), mark+"=1")
		output, err := again.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return
	}
	w := startWitness()
	defer w.dismiss()
	// The end of a child is a signal, which any thread may take.
	stopper := exec.CommandContext(t.Context(), "sh", "-c", `read go; kill -STOP $PPID
		while grep -q '^State:.[^T]' /proc/$PPID/task/*/status; do :; done
		kill -CONT $PPID; echo; read end`)
	in, _ := stopper.StdinPipe()
	out, _ := stopper.StdoutPipe()
	if err := stopper.Start(); err != nil {
		t.Fatal(err)
	}
	before := int64(-1)
	for w.ran() != before { // until it sleeps
		before = w.ran()
		time.Sleep(10 * time.Millisecond)
	}
	_, _ = fmt.Fprintln(in)
	_, _ = out.Read(make([]byte, 1))
	if w.ran() == before {
		t.Error("it did not run for a stop")
	}
}
