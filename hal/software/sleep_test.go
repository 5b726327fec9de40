package software

import (
	"slices"
	"testing"
	"time"

	"golang.org/x/net/bpf"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestWhichPacketsCutASleepShort(t *testing.T) {
	const (
		doorbell = iota + 1
		others   // strays, and packets that do not say Up
		up
		member
	)
	const some = pace.Instant(20 * time.Millisecond)
	for _, c := range []struct {
		name            string
		length          pace.Instant
		read            traffic
		news, offloaded bool
		want            []int32
	}{
		{name: "a nap", length: napLimit, news: true, want: []int32{doorbell, others}},
		{name: "calm", length: some, want: []int32{doorbell, others, member}},
		{name: "after news", length: some, news: true, want: []int32{doorbell, others, up, member}},
		{name: "beside the kernel", length: some, offloaded: true, want: []int32{doorbell, others, up, member}},
		{name: "a long sleep", length: calmLimit + 1, want: []int32{doorbell, others, up, member}},
		{name: "a flood", length: napLimit, read: flood, want: []int32{doorbell}},
	} {
		r := newRig(t)
		l := r.loop
		l.doorbell = doorbell
		l.poller = poller{epoll: others, direct: []*socket{{fd: up}, {fd: member, member: eth1}}}
		if c.news {
			r.program()
		}
		if c.offloaded {
			l.net.apply(&coverChange{id: 9, to: r.entry.Route.Key})
		}
		var got []int32
		for _, fd := range l.wakers(c.length, c.read) {
			got = append(got, fd.Fd)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestPacketsAreSteeredByDiscriminatorAndState(t *testing.T) {
	filter, err := bpf.NewVM(discriminatorFilter([]wire.Discriminator{9000, 9999, 11000}))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		to    wire.Discriminator
		state wire.State
		want  int
	}{
		{9000, wire.Up, upSocket},
		{11000, wire.Up, upSocket},
		{9999, wire.Init, notUpSocket},
		{9999, wire.AdminDown, notUpSocket},
		{9001, wire.Up, straySocket},
		{0, wire.Down, straySocket},
	} {
		got, err := filter.Run(wire.Packet{State: c.state, YourDiscriminator: c.to}.Append(nil))
		if err != nil || got != c.want {
			t.Errorf("%+v goes to socket %d (%v)", c, got, err)
		}
	}
}

func TestOnlyFrequentPacketsAreLeftToGather(t *testing.T) {
	l := newRig(t).loop
	for _, c := range []struct {
		gap  time.Duration
		want traffic
	}{
		{time.Second, light},
		{10 * time.Millisecond, trickle},
		{time.Duration(calmLimit), trickle},
		{200 * time.Millisecond, light},
	} {
		l.now += pace.Instant(c.gap)
		if got := l.trafficOf(&socket{heavyPast: 1}, 1); got != c.want {
			t.Errorf("a packet after %v is traffic of kind %d, want %d", c.gap, got, c.want)
		}
	}
}

func TestAStallWhileTheLoopIsAwakeEarnsAGrace(t *testing.T) {
	r := newRig(t)
	r.program()
	const stall = pace.Instant(2 * detection)
	r.loop.advance(r.loop.now + stall)
	r.pass(time.Duration(pace.Grace(stall)) - time.Microsecond)
	r.expectNoEvent()
	r.pass(time.Microsecond)
	r.expectEvents(1, hal.Expired)
}

func TestWhatArrivesDuringAGraceIsReadBeforeAnExpiry(t *testing.T) {
	r := newRig(t)
	r.program()
	l := r.loop
	l.advance(l.now + pace.Instant(2*detection))
	r.pass(0) // which finds nothing to read
	waiting := r.arrival(peerUp)
	waiting.at += pace.Instant(time.Millisecond)

	// A round sends before it reads.
	l.now = l.graceUntil
	l.schedule.sweep(l.now, l.visit)
	l.deliver(waiting)
	r.pass(0)
	r.expectNoEvent()
}
