package software

import (
	"net/netip"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/sockets"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func multihop(e *entry) {
	e.Session.Path.Multihop = true
	e.Session.MinTTL = 250
	e.Route.Key.Port = hal.PortMultihop
	e.Route.Key.Scope = 0
}

func multihopInRed(e *entry) {
	multihop(e)
	e.Route.Key.Scope = red
}

func TestEachPacketIsAcceptedOrDiscardedByReason(t *testing.T) {
	stranger := func(a *sockets.Arrival) { a.Src = netip.MustParseAddrPort("192.0.2.9:50000") }
	on := func(link int) func(*sockets.Arrival) { return func(a *sockets.Arrival) { a.Link = link } }
	ttl := func(ttl uint8) func(*sockets.Arrival) { return func(a *sockets.Arrival) { a.TTL = ttl } }
	micro := func(e *entry) { e.Route.Key.Port = hal.PortMicro }
	pointToPoint := func(e *entry) { e.Route.PointToPoint = true }
	starting := func(e *entry) {
		pointToPoint(e)
		e.Session.Packet.State = wire.Down
	}
	otherPeer := func(e *entry) { e.Session.PeerDiscriminator = farID + 1 }
	signed := func(e *entry) {
		e.Session.Auth = wire.Auth{Type: wire.SimplePassword, Keys: []wire.Key{{Secret: "sesame"}}}
	}
	for name, test := range map[string]struct {
		session func(*entry)
		packet  wire.Packet
		arrival func(*sockets.Arrival)
		want    wire.Discard
	}{
		"by discriminator":            {nil, peerUp, stranger, wire.Accepted},
		"by path":                     {nil, peerDown, nil, wire.Accepted},
		"from a stranger":             {nil, peerDown, stranger, wire.NoSession},
		"from anyone, point-to-point": {starting, peerDown, stranger, wire.Accepted},
		"the same, once it is Up":     {pointToPoint, peerDown, stranger, wire.NoSession},
		"on another link":             {nil, peerUp, on(eth1), wire.Accepted},
		"by path on another link":     {nil, peerDown, on(eth1), wire.NoSession},
		"in another VRF":              {nil, peerUp, on(eth2), wire.UnknownDiscriminator},
		"on its member":               {micro, peerUp, nil, wire.Accepted},
		"on another member":           {micro, peerUp, on(eth1), wire.UnknownDiscriminator},
		"routed":                      {nil, peerUp, ttl(254), wire.BadTTL},
		"damaged":                     {nil, peerUp, func(a *sockets.Arrival) { a.Corrupt = true }, wire.BadChecksum},
		"short": {
			nil, peerUp, func(a *sockets.Arrival) { a.Payload = a.Payload[:23] }, wire.BadLength,
		},
		"of another peer":            {otherPeer, peerUp, nil, wire.WrongDiscriminator},
		"unsigned":                   {signed, peerUp, nil, wire.AuthMismatch},
		"multihop on any link":       {multihop, peerUp, on(eth1), wire.Accepted},
		"multihop at the least TTL":  {multihop, peerUp, ttl(250), wire.Accepted},
		"multihop from too far":      {multihop, peerUp, ttl(249), wire.BadTTL},
		"multihop in another VRF":    {multihop, peerUp, on(eth2), wire.UnknownDiscriminator},
		"multihop on a VRF's link":   {multihopInRed, peerUp, on(eth2), wire.Accepted},
		"multihop on the VRF itself": {multihopInRed, peerUp, on(red), wire.Accepted},
	} {
		r := newRig(t)
		if test.session != nil {
			test.session(&r.entry)
		}
		r.program()
		a := r.arrival(test.packet)
		if test.arrival != nil {
			test.arrival(a)
		}
		r.loop.deliver(a)
		accepted := r.session.counters.received.Load() == 1
		if accepted != (test.want == wire.Accepted) || !accepted && r.loop.drops[test.want].Load() != 1 {
			t.Errorf("a packet %s is not counted as %v", name, test.want)
		}
	}
}

func TestASessionIsFoundOnlyWhereItIsNow(t *testing.T) {
	r := newRig(t)
	r.program()
	r.entry.Route.Key.Scope = eth1
	r.program()
	r.receive(peerDown)
	r.expectEvents(0, hal.Unmatched)

	a := r.arrival(peerUp)
	a.Link = eth1
	r.loop.deliver(a)
	r.loop.execute(command{session: r.session, remove: true})
	r.loop.deliver(a)
	if got := r.session.counters.received.Load(); got != 1 {
		t.Errorf("it received %d packets", got)
	}
}

func TestUnmatchedPacketsAreRateLimited(t *testing.T) {
	r := newRig(t)
	for range 2 * unmatchedBurst {
		r.receive(peerDown)
	}
	if got := len(r.events); got < unmatchedBurst || got > unmatchedBurst+1 {
		t.Fatalf("%d events were raised", got)
	}
	want := hal.Path{Peer: far, Local: near, Interface: "eth0"}
	if event := <-r.events; *event.Path != want {
		t.Errorf("the path is %v", event.Path)
	}
}
