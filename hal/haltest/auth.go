package haltest

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var authTypes = []wire.AuthType{
	wire.SimplePassword, wire.KeyedMD5, wire.MeticulousKeyedMD5, wire.KeyedSHA1, wire.MeticulousKeyedSHA1,
}

// startSigned starts the session with two keys, or returns false if the backend has no authentication.
func (b *bench) startSigned(t wire.AuthType) bool {
	b.Helper()
	b.session.Auth = wire.Auth{Type: t, Keys: []wire.Key{{ID: 7, Secret: "sesame"}, {ID: 8, Secret: "next"}}}
	if b.lacks(hal.FeatureAuth) {
		return false
	}
	b.up.DesiredMinTx = time.Minute // so that the sequence number is remembered
	b.start()
	return true
}

// signed returns the peer's usual packet with the given key and sequence number.
func (b *bench) signed(key wire.Key, sequence uint32) []byte {
	var far wire.Authenticator
	far.Continue(wire.Sequence{Next: sequence, NextKnown: true})
	return far.Append(nil, b.up, wire.Auth{Type: b.session.Auth.Type, Keys: []wire.Key{key}})
}

// expectAccepted sends a payload and waits for it to be counted as received.
func (b *bench) expectAccepted(payload []byte) {
	b.Helper()
	before := b.counters()
	b.peer.SendRaw(payload)
	labtest.Eventually(b, "a packet to count", func() bool {
		now := b.counters()
		return now.Received > before.Received || now.Dropped > before.Dropped
	})
	if now := b.counters(); now.Dropped > before.Dropped {
		b.Fatalf("%x was dropped as %v", payload, now.LastDiscard)
	}
}

// expectSigned checks a packet of ours as the peer would.
func (b *bench) expectSigned(far *wire.Authenticator, h Heard) {
	b.Helper()
	auth := b.session.Auth
	auth.Keys = auth.Keys[:1]
	_, discard := wire.Parse(h.Payload)
	if discard == wire.Accepted {
		discard = far.Verify(h.Payload, auth)
	}
	if discard != wire.Accepted {
		b.Fatalf("the peer drops %x, of type %v, as %v", h.Payload, auth.Type, discard)
	}
	padding := h.Payload[auth.PacketLen():]
	if len(h.Payload) != max(auth.PacketLen(), int(b.session.PadTo)) || slices.Max(append(padding, 0)) != 0 {
		b.Fatalf("%x is not padded to %d with zeros", h.Payload, b.session.PadTo)
	}
}

func authenticates(b *bench) {
	if !b.startSigned(wire.MeticulousKeyedSHA1) {
		return
	}
	keys := b.session.Auth.Keys
	var far wire.Authenticator
	for range 3 {
		b.expectSigned(&far, b.peer.Next())
	}
	b.peer.SendRaw(b.signed(keys[1], 1))
	b.await(hal.Received)
	otherType := b.signed(keys[0], 2)
	otherType[wire.PacketLen] = byte(wire.KeyedSHA1)
	otherLength := b.signed(keys[0], 2)
	otherLength[wire.PacketLen+1]--
	tampered := b.signed(keys[0], 2)
	tampered[1] &^= 0xc0 // AdminDown

	heard := b.counters().LastReceived
	b.expectDiscard(wire.AuthReplay, b.signed(keys[1], 1))
	b.expectDiscard(wire.AuthFailed, b.signed(wire.Key{ID: 7, Secret: "guess"}, 2))
	b.expectDiscard(wire.AuthFailed, otherLength)
	b.expectDiscard(wire.AuthFailed, tampered)
	b.expectDiscard(wire.AuthUnknownKey, b.signed(wire.Key{ID: 9, Secret: "sesame"}, 2))
	b.expectDiscard(wire.AuthMismatch, otherType)
	b.expectDiscard(wire.AuthMismatch, b.up.Append(nil))
	if c := b.counters(); c.Received != 1 || c.LastReceived.Sub(heard) > interval {
		b.Errorf("a bad packet has counted: %+v", c)
	}

	// Nor does one keep the session alive, and what it then says is signed too.
	b.up.DesiredMinTx = interval
	b.expectAccepted(b.signed(keys[0], 2))
	b.await(hal.Received)
	b.peer.Repeat(b.signed(wire.Key{ID: 7, Secret: "guess"}, 3), interval/4)
	b.session.DetectionTime = 3 * interval
	b.program()
	b.await(hal.Expired)
	b.expectSigned(new(wire.Authenticator), b.peer.AwaitState(wire.Down))
}

//nolint:gosec // these keys protect nothing
func randomKey(id uint8, length int) wire.Key {
	secret := make([]byte, length)
	for i := range secret {
		secret[i] = byte(rand.Uint32())
	}
	return wire.Key{ID: id, Secret: wire.Secret(secret)}
}

// Package wire, and so Go's MD5 and SHA-1, judge each type with random keys of every length.
//
//nolint:gosec // these keys protect nothing
func signsWithAnyKey(b *bench) {
	b.session.Interval = time.Hour
	if !b.startSigned(wire.MeticulousKeyedSHA1) {
		return
	}
	sequence := rand.Uint32()
	for _, t := range authTypes {
		longest := 16
		if t >= wire.KeyedSHA1 {
			longest = 20
		}
		var far wire.Authenticator
		for length := 1; length <= longest; length++ {
			id := uint8(rand.Uint32())
			keys := []wire.Key{randomKey(id, length), randomKey(id+1, 1+rand.IntN(longest))}
			b.session.Auth = wire.Auth{Type: t, Keys: keys}
			b.session.PadTo = uint16(length % 2 * (60 + length))
			b.program()
			labtest.Must(b, b.HAL.Send(b.session.Packet))
			b.expectSigned(&far, b.peer.Next())

			sequence++
			b.expectAccepted(append(b.signed(keys[length/2%2], sequence), make([]byte, length%3)...))
		}
		wrong := b.signed(b.session.Auth.Keys[0], sequence+1)
		wrong[len(wrong)-1] ^= 1
		b.expectDiscard(wire.AuthFailed, wrong)
	}
}

// The window is that of RFC 5880 §6.7.3, here across the end of the numbers.
func keepsTheSequenceWindow(b *bench) {
	if !b.startSigned(wire.KeyedMD5) {
		return
	}
	key := b.session.Auth.Keys[0]
	const last = 1<<32 - 2
	window := 3 * uint32(b.up.DetectMult)
	b.expectAccepted(b.signed(key, last))
	b.expectAccepted(b.signed(key, last))
	b.expectDiscard(wire.AuthReplay, b.signed(key, last-1))
	b.expectDiscard(wire.AuthReplay, b.signed(key, last+window+1))
	b.expectDiscard(wire.AuthFailed, b.signed(wire.Key{ID: key.ID, Secret: "guess"}, last+window))
	b.expectAccepted(b.signed(key, last)) // so the wrong one has not moved it
	b.expectAccepted(b.signed(key, last+window))

	// A packet that was good is no longer so once its key is gone.
	b.session.Auth.Keys = []wire.Key{{ID: key.ID, Secret: "another"}}
	b.program()
	b.settle()
	b.expectDiscard(wire.AuthFailed, b.signed(key, last+window))

	// After twice the detection time any number will do (§6.8.1).
	key = b.session.Auth.Keys[0]
	b.up.DesiredMinTx = interval
	accepted := time.Now()
	b.expectAccepted(b.signed(key, last+window))
	received := b.counters().Received
	b.peer.Repeat(b.signed(key, 1000), interval/4)
	labtest.Eventually(b, "the number to be forgotten", func() bool { return b.counters().Received > received })
	if after := time.Since(accepted); after < 2*3*interval {
		b.Errorf("the number was forgotten after %v", after)
	}
}

// A backend need not count loss. One that does has to name the peer's key too, and show both at a failure.
func countsSkippedNumbers(b *bench) {
	if !b.startSigned(wire.MeticulousKeyedSHA1) {
		return
	}
	keys := b.session.Auth.Keys
	b.expectAccepted(b.signed(keys[0], 1<<32-3))
	b.await(hal.Received)
	if !b.counters().Loss.Counted {
		return
	}
	for _, sequence := range []uint32{1<<32 - 2, 1, 2, 4} {
		b.expectAccepted(b.signed(keys[1], sequence))
	}
	b.expectDiscard(wire.AuthReplay, b.signed(keys[1], 3))
	c := b.counters()
	if c.Loss != (hal.Loss{Counted: true, Packets: 3, Lately: 3}) || !c.HasPeerKeyID || c.PeerKeyID != 8 {
		b.Errorf("counters are %+v", c)
	}

	b.up.DesiredMinTx = interval
	b.expectAccepted(b.signed(keys[0], 5))
	b.await(hal.Received)
	b.peer.Repeat(b.signed(wire.Key{ID: 9, Secret: "sesame"}, 6), interval/4)
	b.session.DetectionTime = detection
	b.program()
	want := hal.Evidence{Dropped: wire.AuthUnknownKey, PeerKeyID: 9, Lost: 3}
	if got := b.await(hal.Expired).Evidence; got != want {
		b.Errorf("the evidence is %+v, want %+v", got, want)
	}
}
