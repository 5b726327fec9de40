package ebpf

import (
	"net/netip"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestTheMapsGrowUnderARunningSession(t *testing.T) {
	const others = 2*growmap.ChunkSize + 100 // which is also past the first size of the indexes
	r := newRig(t, wire.Up, Options{})
	labtest.Run(t, r.near, "ip route add 10.0.0.0/8 via 192.0.2.2")
	r.session.Auth = sha1Keys("sesame")
	r.start()
	var ids []wire.Discriminator
	for i := range others {
		s := r.session
		s.Path = hal.Path{Peer: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), Multihop: true}
		s.Packet.MyDiscriminator = wire.Discriminator(100 + i)
		s.Interval = time.Second
		s.Auth = sha1Keys(wire.Secret(s.Path.Peer.String()))
		labtest.Must(t, r.Program(s))
		ids = append(ids, s.ID())
	}
	// The last slot gets a session that the peer hears, and which will expire.
	last := r.session
	last.Packet.MyDiscriminator = 2
	last.Path.Local = netip.MustParseAddr("192.0.2.9")
	last.Fallback.MyDiscriminator = 2
	last.DetectionTime = interval
	labtest.Must(t, r.near.AddAddresses("eth0", "192.0.2.9/24"))
	labtest.Must(t, r.Program(last))
	r.expect(hal.Expired, 1)
	labtest.Must(t, r.Remove(last.ID()))

	r.restart(func() {})
	if len(r.survivors) != others+1 {
		t.Errorf("%d sessions have survived", len(r.survivors))
	}
	labtest.Eventually(t, "every session to send twice", func() bool {
		for _, c := range r.Counters(ids) {
			if c.Sent < 2 {
				return false
			}
		}
		return true
	})

	// The first session has not skipped or repeated a number, and is still found by its path.
	var far wire.Authenticator
	for end := time.Now(); ; {
		heard := r.peer.Next()
		if heard.MyDiscriminator == r.session.ID() {
			r.expectSigned(&far, heard.Payload)
		}
		if heard.At.After(end) {
			break
		}
	}
	r.peer.SendRaw(far.Append(nil, wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: 2}, r.session.Auth))
	r.expect(hal.Received, 1)
}
