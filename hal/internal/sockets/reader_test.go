package sockets

import (
	"slices"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

func TestWhichPacketsCutASleepShort(t *testing.T) {
	const (
		doorbell = iota + 1
		others   // strays, and packets that do not say Up
		up
	)
	for _, c := range []struct {
		name   string
		length pace.Instant
		read   traffic
		want   []int32
	}{
		{name: "a nap", length: Nap, want: []int32{doorbell, others}},
		{name: "a long sleep", length: Nap + 1, want: []int32{doorbell, others, up}},
		{name: "a flood", length: Nap, read: flood, want: []int32{doorbell}},
	} {
		r := &Reader{traffic: c.read, poller: poller{epoll: others, direct: []*socket{{fd: up}}}}
		var got []int32
		for _, fd := range r.wakers(c.length, doorbell) {
			got = append(got, fd.Fd)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestAPacketKeepsItsPlaceHoweverLateItIsRead(t *testing.T) {
	const ms = pace.Instant(time.Millisecond)
	const now = 1000 * ms
	s := &socket{readUntil: now - 10*ms}
	for name, c := range map[string]struct{ age, at, aliveAt pace.Instant }{
		"waiting in the socket":      {5 * ms, now - 5*ms, now - 5*ms},
		"held up before the socket":  {500 * ms, now - 500*ms, now},
		"stamped before a step back": {-500 * ms, now, now},
	} {
		at, aliveAt := s.timesOf(c.age, now)
		if at != c.at || aliveAt != c.aliveAt {
			t.Errorf("a packet %s has the times %d and %d", name, at, aliveAt)
		}
	}
}
