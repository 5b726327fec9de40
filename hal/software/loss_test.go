package software

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// hear has the peer's packet arrive after each of gaps.
func (r *rig) hear(p wire.Packet, gaps ...time.Duration) {
	for _, gap := range gaps {
		r.pass(gap)
		r.receive(p)
	}
}

func TestOnlyALossOnTheLinkCounts(t *testing.T) {
	slower := peerUp
	slower.DesiredMinTx = 2 * interval
	polling := slower
	polling.Flags = wire.Poll
	for name, c := range map[string]struct {
		happen func(*rig)
		want   uint64
	}{
		"a packet is lost": {func(r *rig) { r.hear(peerUp, 2*interval, interval) }, 1},
		"one is lost long after a stall": {func(r *rig) {
			r.loop.startGrace(r.loop.now, pace.Instant(interval))
			r.hear(peerUp, interval, 2*interval, interval)
		}, 1},
		"one is lost while a timer is a little late": {func(r *rig) {
			r.loop.startGrace(r.loop.now+1, pace.Instant(2*time.Millisecond))
			r.hear(peerUp, 2*interval, interval)
		}, 1},
		"this host stalls": {func(r *rig) {
			r.loop.startGrace(r.loop.now+1, pace.Instant(interval))
			r.hear(peerUp, 2*interval, interval)
		}, 0},
		"the stall is seen only after the gap": {func(r *rig) {
			r.hear(peerUp, 2*interval)
			r.loop.startGrace(r.loop.now+1, pace.Instant(interval))
			r.hear(peerUp, interval, interval)
		}, 0},
		"the peer slows down, and no agent takes that in": {func(r *rig) {
			r.hear(polling, interval)
			r.hear(slower, 2*interval, 2*interval, 2*interval, 2*interval)
		}, 0},
		"we ask for faster packets, which the peer has yet to send": {func(r *rig) {
			r.entry.Session.DetectionTime = 3 * detection
			r.program()
			r.hear(peerUp, 3*interval, 3*interval, 3*interval)
			r.entry.Session.DetectionTime = detection
			r.program()
			r.hear(peerUp, 2*interval, interval, interval)
		}, 0},
		"the session fails": {func(r *rig) { r.hear(peerUp, 2*detection, interval, interval) }, 0},
	} {
		r := newRig(t)
		r.program()
		r.hear(peerUp, interval, interval)
		c.happen(r)
		if got := r.session.counters.loss().Packets; got != c.want {
			t.Errorf("%s: %d are lost, want %d", name, got, c.want)
		}
	}
}

func TestNumbersThatAFullSocketMayHaveLostDoNotCount(t *testing.T) {
	for crowded, want := range map[bool]uint64{false: 1, true: 0} {
		r := newRig(t)
		auth := wire.Auth{Type: wire.MeticulousKeyedMD5, Keys: []wire.Key{{Secret: "x"}}}
		r.entry.Session.Auth = auth
		r.program()
		var peer wire.Authenticator
		a := r.arrival(peerUp)
		a.Payload = peer.Append(nil, peerUp, auth)
		r.loop.deliver(a)

		peer.Append(nil, peerUp, auth)
		r.pass(2 * interval)
		r.loop.startGrace(r.loop.now, pace.Instant(2*interval))
		if crowded {
			r.loop.in.CrowdedAt = r.loop.now
		}
		a = r.arrival(peerUp)
		a.Payload = peer.Append(nil, peerUp, auth)
		r.loop.deliver(a)
		if got := r.session.counters.loss().Packets; got != want {
			t.Errorf("crowded is %v, and %d are lost", crowded, got)
		}
	}
}

func TestAFailureHasTheLossBeforeIt(t *testing.T) {
	r := newRig(t)
	r.program()
	r.hear(peerUp, interval, interval, 2*interval, 2*interval)
	r.pass(detection)
	if event := <-r.events; event.Kind != hal.Expired || event.Evidence != (hal.Evidence{Lost: 2}) {
		t.Errorf("got %+v", event)
	}
}
