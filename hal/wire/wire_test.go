package wire_test

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

var (
	packet = wire.Packet{
		Diagnostic: wire.NeighborSignaledDown, State: wire.Up, Flags: wire.Poll, DetectMult: 3,
		MyDiscriminator: 0x01020304, YourDiscriminator: 0xa0b0c0d0,
		DesiredMinTx: 3300 * time.Microsecond, RequiredMinRx: (1<<32 - 1) * time.Microsecond,
		RequiredMinEchoRx: time.Microsecond,
	}
	// The same, laid out by RFC 5880 §4.1.
	encoded, _ = hex.DecodeString("23e00318" + "01020304" + "a0b0c0d0" + "00000ce4" + "ffffffff" + "00000001")
)

func TestEncoding(t *testing.T) {
	if got := packet.Append(nil); !bytes.Equal(got, encoded) {
		t.Errorf("got %x, want %x", got, encoded)
	}
	if got, discard := wire.Parse(append(slices.Clone(encoded), 0, 0)); got != packet || discard != wire.Accepted {
		t.Errorf("got %+v, %v", got, discard)
	}
}

func TestDiscards(t *testing.T) {
	for _, c := range []struct {
		at   int
		put  []byte
		want wire.Discard
	}{
		{0, []byte{0x03}, wire.BadVersion},
		{3, []byte{23}, wire.BadLength},
		{3, []byte{25}, wire.BadLength},
		{1, []byte{0xc4}, wire.BadLength},
		{2, []byte{0}, wire.ZeroMultiplier},
		{1, []byte{0xc1}, wire.MultipointSet},
		{4, make([]byte, 4), wire.ZeroMyDiscriminator},
		{8, make([]byte, 4), wire.ZeroYourDiscriminator},
	} {
		payload := slices.Clone(encoded)
		copy(payload[c.at:], c.put)
		if _, got := wire.Parse(payload); got != c.want {
			t.Errorf("%x is discarded for %v, want %v", payload, got, c.want)
		}
	}
}

func auth(kind wire.AuthType) wire.Auth {
	return wire.Auth{Type: kind, Keys: []wire.Key{{ID: 7, Secret: "sesame"}}}
}

func TestDigestsFollowTheRFC(t *testing.T) {
	for kind, sum := range map[wire.AuthType]func([]byte) []byte{
		wire.KeyedMD5:            func(b []byte) []byte { return new(md5.Sum(b))[:] },
		wire.MeticulousKeyedSHA1: func(b []byte) []byte { return new(sha1.Sum(b))[:] },
	} {
		signed := new(wire.Authenticator).Append(nil, packet, auth(kind))
		keyed := slices.Concat(signed[:32], []byte("sesame"), make([]byte, len(signed)-38))
		head := []byte{byte(kind), byte(len(signed) - 24), 7, 0}
		if !bytes.Equal(signed[24:28], head) || int(signed[3]) != len(signed) || !bytes.Equal(signed[32:], sum(keyed)) {
			t.Errorf("%v signs as %x", kind, signed)
		}
	}
}

func TestEveryBitIsAuthenticated(t *testing.T) {
	for kind := wire.SimplePassword; kind <= wire.MeticulousKeyedSHA1; kind++ {
		signed := new(wire.Authenticator).Append(nil, packet, auth(kind))
		accepted := func(payload []byte) bool {
			_, discard := wire.Parse(payload)
			return discard == wire.Accepted && new(wire.Authenticator).Verify(payload, auth(kind)) == wire.Accepted
		}
		if !accepted(signed) || accepted(encoded) {
			t.Errorf("%v takes the wrong packets", kind)
		}
		for bit := range 8 * len(signed) {
			forged := slices.Clone(signed)
			forged[bit/8] ^= 1 << (bit % 8)
			if accepted(forged) && (kind != wire.SimplePassword || bit/8 >= wire.PacketLen) {
				t.Errorf("%v does not cover bit %d", kind, bit)
			}
		}
	}
}

func TestSequenceWindow(t *testing.T) {
	sign := func(kind wire.AuthType, sequence uint32) []byte {
		b := new(wire.Authenticator).Append(nil, packet, auth(kind))
		binary.BigEndian.PutUint32(b[28:], sequence)
		sum := sha1.Sum(slices.Concat(b[:32], []byte("sesame"), make([]byte, 14)))
		return append(b[:32], sum[:]...)
	}
	const last = 1<<32 - 2 // so that the window wraps
	for _, kind := range []wire.AuthType{wire.KeyedSHA1, wire.MeticulousKeyedSHA1} {
		for ahead, want := range map[int]bool{-1: false, 0: kind == wire.KeyedSHA1, 1: true, 9: true, 10: false} {
			var a wire.Authenticator
			a.Verify(sign(kind, last), auth(kind))
			next := sign(kind, last+uint32(ahead))
			if got := a.Verify(next, auth(kind)); got == wire.Accepted != want {
				t.Errorf("%v, %d ahead: %v", kind, ahead, got)
			}
			a.Resynchronize()
			if a.Verify(next, auth(kind)) != wire.Accepted {
				t.Errorf("%v does not resynchronize", kind)
			}
		}
	}
}

func TestSecretsDoNotPrint(t *testing.T) {
	a := auth(wire.SimplePassword)
	asJSON, _ := json.Marshal(a)
	if text := fmt.Sprintf("%v %+v %#v %s %s", a, a, a, a.Keys[0].Secret, asJSON); strings.Contains(text, "sesame") {
		t.Error(text)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(encoded)
	for kind := wire.SimplePassword; kind <= wire.MeticulousKeyedSHA1; kind++ {
		f.Add(new(wire.Authenticator).Append(nil, packet, auth(kind)))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		p, discard := wire.Parse(payload)
		if discard != wire.Accepted {
			return
		}
		again := p.Append(nil)
		again[3] = payload[3]
		if !bytes.Equal(again, payload[:wire.PacketLen]) {
			t.Errorf("%x came back as %x", payload, again)
		}
		for kind := wire.SimplePassword; kind <= wire.MeticulousKeyedSHA1; kind++ {
			other := wire.Auth{Type: kind, Keys: []wire.Key{{ID: 7, Secret: "\x00\xffunguessable"}}}
			if new(wire.Authenticator).Verify(payload, other) == wire.Accepted {
				t.Errorf("%x passes for %v", payload, kind)
			}
		}
	})
}
