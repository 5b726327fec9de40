package haltest

import (
	"net/netip"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func repeatsThePacket(b *bench) {
	location := b.start()
	if location.Local != b.Near || location.Interface != b.Interface || location.Backend == "" {
		b.Errorf("location is %+v, want %v on %s", location, b.Near, b.Interface)
	}
	b.program() // changes nothing
	for range 3 {
		h := b.peer.Next()
		if h.Packet != b.session.Packet || len(h.Payload) != wire.PacketLen {
			b.Fatalf("heard %+v in %d bytes, want %+v", h.Packet, len(h.Payload), b.session.Packet)
		}
		if h.TTL != 255 || h.Class != 0xc0 || h.From.Port() != b.session.SourcePort ||
			h.From.Addr().WithZone("") != b.Near {
			b.Fatalf("heard TTL %d and class %#x from %v", h.TTL, h.Class, h.From)
		}
	}
	labtest.Eventually(b, "the sent counter", func() bool { return b.counters().Sent >= 4 })
	if age := time.Since(b.counters().LastSent); age < -time.Second || age > labtest.Patience {
		b.Errorf("the last packet was sent %v ago", age)
	}
}

// gapsUpTo returns the next n times between packets that are no longer than longest, sorted.
// It fails if fewer than one in ten are.
func (b *bench) gapsUpTo(longest time.Duration, n int) (gaps []time.Duration) {
	b.settle()
	last := b.peer.Next().At
	for seen := 0; len(gaps) < n; seen++ {
		if seen == 10*n {
			b.Fatalf("only %d of %d gaps are within %v", len(gaps), seen, longest)
		}
		at := b.peer.Next().At
		if gap := at.Sub(last); gap <= longest {
			gaps = append(gaps, gap)
		}
		last = at
	}
	slices.Sort(gaps)
	return gaps
}

// A sender without real-time priority waits for a core on a busy machine, for most packets
// and for longer than the jitter's whole range. That only ever lengthens a gap, since the next
// counts from when the packet left. So this judges the packets that were on time.
func jittersTheInterval(b *bench) {
	b.start()
	for multiplier, longest := range map[uint8]time.Duration{3: interval, 1: interval * 9 / 10} {
		b.session.Packet.DetectMult = multiplier
		b.program()
		gaps := b.gapsUpTo(longest, 40)
		low := gaps[10]
		high := gaps[30]
		if low < interval*3/4 || high-low < interval/100 {
			b.Errorf("with multiplier %d the gaps are %v, want them spread from %v to %v",
				multiplier, gaps, interval*3/4, longest)
		}
	}
}

func followsTheInterval(b *bench) {
	b.session.Interval = time.Hour
	b.start()
	b.session.Interval = interval // RFC 5880 §6.8.3: a shorter one counts at once
	b.program()
	b.peer.Next()
	b.session.Interval = 0
	b.program()
	b.settle()
	heard := b.peer.During(quiet)
	if len(heard) > 0 {
		b.Errorf("heard %d packets with no interval", len(heard))
	}
}

func sendsInOrder(b *bench) {
	b.session.Interval = time.Hour
	b.start()
	const count = 100
	p := b.session.Packet
	for p.DetectMult = 1; p.DetectMult <= count; p.DetectMult++ {
		labtest.Must(b, b.HAL.Send(p))
	}
	for want := uint8(1); want <= count; want++ {
		got := b.peer.Next().DetectMult
		if got != want {
			b.Fatalf("packet %d came in place of %d", got, want)
		}
	}
}

func removes(b *bench) {
	b.start()
	goodbye := b.session.Packet
	goodbye.State = wire.AdminDown
	labtest.Must(b, b.HAL.Send(goodbye))
	labtest.Must(b, b.HAL.Remove(nearID))
	labtest.Must(b, b.HAL.Remove(nearID))
	b.peer.AwaitState(wire.AdminDown)
	labtest.Eventually(b, "silence", func() bool { return len(b.peer.During(quiet)) == 0 })
	if counters := b.HAL.Counters([]wire.Discriminator{nearID}); len(counters) != 0 {
		b.Errorf("a removed session has counters: %+v", counters)
	}
	b.expectDiscard(wire.UnknownDiscriminator, b.up.Append(nil))
}

func refusesBadSessions(b *bench) {
	for name, spoil := range map[string]func(*hal.Session){
		"no discriminator": func(s *hal.Session) { s.Packet.MyDiscriminator = 0 },
		"no peer":          func(s *hal.Session) { s.Path.Peer = netip.Addr{} },
		"no secret":        func(s *hal.Session) { s.Auth.Type = wire.KeyedSHA1 },
	} {
		s := b.session
		spoil(&s)
		if b.HAL.Program(s) == nil {
			b.Errorf("a session with %s was accepted", name)
		}
	}
}

func reportsAMissingInterface(b *bench) {
	b.session.Path.Interface += "x"
	b.program()
	location := b.await(hal.PathChanged).Location
	if location.Fault != hal.NoInterface || location.Detail == "" {
		b.Fatalf("location is %+v, want the fault NoInterface in words", location)
	}
	b.session.Path.Interface = b.Interface
	b.start()
}

func pads(b *bench) {
	b.session.PadTo = 1201
	if b.lacks(hal.FeaturePadding) {
		return
	}
	b.start()
	want := append(b.session.Packet.Append(nil), make([]byte, 1201-wire.PacketLen)...)
	got := b.peer.Next().Payload
	if !slices.Equal(got, want) {
		b.Errorf("the padded payload is %x", got)
	}
}

func marks(b *bench) {
	b.session.DSCP = hal.NewDSCP(0)
	if b.lacks(hal.FeatureDSCP) {
		return
	}
	b.start()
	if class := b.peer.Next().Class; class != 0 {
		b.Errorf("DSCP 0 was sent as class %#x", class)
	}
	b.session.DSCP = hal.NewDSCP(43)
	labtest.Must(b, b.HAL.Program(b.session))
	b.peer.Await("the new DSCP", func(h Heard) bool { return h.Class == 43<<2 })
}

func multihop(b *bench) {
	b.session.Path = hal.Path{Peer: b.Far, Local: b.Near, Multihop: true}
	b.session.MinTTL = 250
	if b.lacks(hal.FeatureMultihop) {
		return
	}
	b.peer = NewPeer(b, b.Enter, netip.AddrPortFrom(b.Far, hal.PortMultihop), b.Near)
	b.start()
	ttl := b.peer.Next().TTL
	if ttl != 255 {
		b.Errorf("sent with TTL %d", ttl)
	}
	b.peer.SetTTL(249)
	b.expectDiscard(wire.BadTTL, b.up.Append(nil))
	b.peer.SetTTL(250)
	b.peer.Send(b.up)
	labtest.Eventually(b, "the packet to count", func() bool { return b.counters().Received == 1 })
}
