package haltest

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func passesUpOnlyNews(b *bench) {
	b.start()
	for range 5 {
		b.peer.Send(b.up)
	}
	labtest.Eventually(b, "five packets to count", func() bool { return b.counters().Received == 5 })
	b.expectNoEvent(quiet)

	news := b.up
	news.DetectMult = 9
	sent := b.peer.Send(news)
	b.peer.Send(news)
	event := b.await(hal.Received)
	if event.ID != nearID || event.Packet != news || event.Epoch != 0 {
		b.Errorf("got %+v, want %+v", event, news)
	}
	if event.Time.Before(sent.Add(-time.Second)) || time.Until(event.Time) > time.Second {
		b.Errorf("the event's time is %v, for a packet sent at %v", event.Time, sent)
	}
	b.expectNoEvent(quiet)

	b.program() // which still expects the old packet
	b.settle()
	b.peer.Send(news)
	b.await(hal.Received)

	news.Flags = wire.Poll
	for range 2 {
		b.peer.Send(news)
		b.await(hal.Received)
	}
}

func expiresAndLatches(b *bench) {
	b.session.Epoch = 7
	b.start()
	stop := b.peer.Repeat(b.up.Append(nil), interval)
	b.session.DetectionTime = detection
	b.program()
	b.expectNoEvent(2 * detection)
	last := stop()

	down := b.peer.AwaitState(wire.Down)
	if down.Packet != b.session.Fallback || down.At.Sub(last) < detection {
		b.Errorf("%v after the last packet came %+v", down.At.Sub(last), down.Packet)
	}
	event := b.await(hal.Expired)
	if event.ID != nearID || event.Epoch != 8 {
		b.Errorf("got %+v, want epoch 8", event)
	}
	if silence := b.counters().LongestSilence; silence < interval/2 || silence >= detection {
		b.Errorf("the longest silence is %v", silence)
	}

	b.program() // as if the agent had not heard yet
	labtest.Must(b, b.HAL.Send(b.session.Packet))
	for range 3 {
		h := b.peer.Next()
		if h.Packet != b.session.Fallback {
			b.Fatalf("said %+v before the failure was acknowledged", h.Packet)
		}
	}
	b.session.Epoch = 8
	b.session.DetectionTime = 0
	b.program()
	b.peer.AwaitState(wire.Up)
	b.expectNoEvent(quiet)
}

func latchesThePeersDown(b *bench) {
	b.start()
	down := b.up
	down.State = wire.Down
	down.YourDiscriminator = 0
	b.peer.Send(down)
	event := b.await(hal.Received)
	if event.Packet != down || event.Epoch != 1 {
		b.Errorf("got %+v, want %+v in epoch 1", event, down)
	}
	h := b.peer.AwaitState(wire.Down)
	if h.Diagnostic != wire.NeighborSignaledDown || h.YourDiscriminator != farID {
		b.Errorf("answered with %+v", h.Packet)
	}
}

// Each bad packet says Down, so one that got through would raise an event. None
// may keep the session alive either.
func discardsByReason(b *bench) {
	b.session.PeerDiscriminator = farID
	b.start()
	down := b.up
	down.State = wire.Down
	spoiled := func(at int, values ...byte) []byte {
		payload := down.Append(nil)
		copy(payload[at:], values)
		return payload
	}
	anonymous := b.up
	anonymous.YourDiscriminator = 0
	password := wire.Auth{Type: wire.SimplePassword, Keys: []wire.Key{{Secret: "x"}}}
	signed := new(wire.Authenticator).Append(nil, down, password)
	bad := []struct {
		reason  wire.Discard
		payload []byte
	}{
		{wire.BadVersion, spoiled(0, 0x40)},
		{wire.BadLength, spoiled(3, 23)},
		{wire.BadLength, spoiled(3, 25)},
		{wire.BadLength, spoiled(1, 0x44)},
		{wire.BadLength, spoiled(0)[:23]},
		{wire.BadLength, nil},
		{wire.ZeroMultiplier, spoiled(2, 0)},
		{wire.MultipointSet, spoiled(1, 0x41)},
		{wire.ZeroMyDiscriminator, spoiled(4, 0, 0, 0, 0)},
		{wire.ZeroYourDiscriminator, anonymous.Append(nil)},
		{wire.UnknownDiscriminator, spoiled(8, 9)},
		{wire.WrongDiscriminator, spoiled(4, 9)},
		{wire.AuthMismatch, signed},
	}
	for _, packet := range bad {
		b.expectDiscard(packet.reason, packet.payload)
	}
	b.peer.SetTTL(254)
	b.expectDiscard(wire.BadTTL, down.Append(nil))
	if c := b.counters(); c.Received != 0 || c.Dropped != uint64(len(bad)+1) || c.LastDiscard != wire.BadTTL {
		b.Errorf("counters are %+v", c)
	}
	b.expectNoEvent(quiet)

	b.peer.Repeat(b.up.Append(nil), interval)
	b.session.DetectionTime = detection
	b.program()
	b.await(hal.Expired)
}

func acceptsOddButValidPackets(b *bench) {
	b.start()
	count := uint64(0)
	expect := func(what string, payload []byte) {
		b.Helper()
		count++
		b.peer.SendRaw(payload)
		labtest.Eventually(b, "a packet with "+what, func() bool { return b.counters().Received == count })
	}
	expect("padding", append(b.up.Append(nil), make([]byte, 1001)...))
	if b.Near.Is4() {
		b.peer.control(func(fd int) error {
			return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01")
		})
		expect("IP options", b.up.Append(nil))
		b.peer.option(unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)
		expect("no checksum", b.up.Append(nil))
	} else {
		b.peer.control(func(fd int) error {
			return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
		})
		expect("destination options", b.up.Append(nil))
	}
	b.expectNoEvent(interval)
}

func reportsUnmatchedPackets(b *bench) {
	hello := b.up
	hello.State = wire.Down
	hello.YourDiscriminator = 0
	b.peer.Repeat(hello.Append(nil), interval)
	event := b.await(hal.Unmatched)
	want := hal.Path{Peer: b.Far, Local: b.Near, Interface: b.Interface}
	if *event.Path != want || event.Packet != hello {
		b.Errorf("got %+v from %+v", event.Packet, *event.Path)
	}
}

// With nobody reading events, a flood must neither grow them without bound nor
// cost the one that matters.
func survivesAFloodOfNews(b *bench) {
	b.start()
	const flood = 5000
	news := b.up
	for i := range flood {
		news.DetectMult = uint8(3 + i%2)
		b.peer.Send(news)
	}
	b.session.DetectionTime = detection
	b.program()
	b.peer.AwaitState(wire.Down)
	timeout := time.After(labtest.Patience)
	for events := 0; ; events++ {
		select {
		case event := <-b.HAL.Events():
			if event.Kind == hal.Expired {
				return
			}
			if events > flood/10 {
				b.Fatalf("%d packets raised more than %d events", flood, events)
			}
		case <-timeout:
			b.Fatal("the expiry was lost")
		}
	}
}
