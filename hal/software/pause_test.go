package software

import (
	"runtime"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

type fakeThread struct {
	blocks      int64
	ran, waited time.Duration
}

func (f *fakeThread) usage() (int64, time.Duration) { return f.blocks, f.ran }
func (f *fakeThread) queued() time.Duration         { return f.waited }

func TestOnlyTimeThatTheKernelCannotAccountForIsAPause(t *testing.T) {
	const late = 400 * time.Millisecond
	const start = pace.Instant(time.Hour)
	const due = start + pace.Instant(interval)
	const woke = due + pace.Instant(late)
	asleep := round{slept: start, due: due, woke: woke}
	atWork := round{slept: start + pace.Instant(late), due: woke, woke: start + pace.Instant(late)}
	slowPoll := atWork
	slowPoll.woke += 2 * shortestSleep
	for _, c := range []struct {
		name  string
		round round
		since fakeThread
		want  time.Duration
	}{
		{"paused while asleep", asleep, fakeThread{blocks: 1}, late},
		{"paused while at work", atWork, fakeThread{}, late},
		{"stopped while asleep", asleep, fakeThread{blocks: 2}, 0},
		{"stopped while at work", atWork, fakeThread{blocks: 1}, 0},
		{"stopped before a slow poll", slowPoll, fakeThread{blocks: 1}, 0},
		{"kept from the CPU", asleep, fakeThread{blocks: 1, waited: late}, 0},
		{"overloaded", atWork, fakeThread{ran: late}, 0},
		{"punctual", round{slept: start, due: due, woke: due}, fakeThread{blocks: 1}, 0},
	} {
		thread := &fakeThread{}
		w := pauseWatch{thread: thread}
		w.check(round{slept: start, due: start, woke: start})
		*thread = c.since
		w.check(c.round)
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
