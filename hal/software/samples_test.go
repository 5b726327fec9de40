package software

import (
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func (r *rig) samples() []hal.Sample { return r.loop.samples.read(r.loop.network, r.loop.now) }

func TestTheLastDropOfASenderIsSampled(t *testing.T) {
	r := newRig(t)
	r.program()
	r.receive(peerUp)
	a := r.arrival(peerDown)
	a.Link = eth2
	r.loop.deliver(a)
	a.TTL = 7
	a.Payload = new(wire.Authenticator).Append(nil, peerDown,
		wire.Auth{Type: wire.KeyedMD5, Keys: []wire.Key{{ID: 9, Secret: "x"}}})
	r.loop.deliver(a)

	all := r.samples()
	if len(all) != 1 {
		t.Fatalf("the samples are %+v", all)
	}
	got := all[0]
	if got.Path != (hal.Path{Peer: far, Local: near, Interface: "eth2", VRF: "red"}) || got.TTL != 7 ||
		got.Reason != wire.NoSession || got.AuthType != wire.KeyedMD5 || got.KeyID != 9 {
		t.Errorf("the sample is %+v", got)
	}
	r.pass(time.Duration(sampleLife) + time.Second)
	if all := r.samples(); len(all) != 0 {
		t.Errorf("old samples remain: %+v", all)
	}
}

func TestAForeignPortReachesNoSession(t *testing.T) {
	r := newRig(t)
	r.entry.Route.Key.Port = hal.PortMicro
	r.program()
	a := r.arrival(peerUp)
	a.Foreign = true
	for i := range 10 * hal.MaxSamples {
		a.Src = netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 50000)
		r.loop.deliver(a)
	}
	if received := r.session.counters.received.Load(); received != 0 || len(r.samples()) < hal.MaxSamples/2 {
		t.Errorf("%d packets were received, and %d sampled", received, len(r.samples()))
	}
}
