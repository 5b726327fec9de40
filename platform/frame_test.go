package platform

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
)

func packets() (all [][]byte) {
	for _, ends := range [][2]string{
		{"192.0.2.1:49152", "192.0.2.2:3784"},
		{"[2001:db8::1]:49152", "[2001:db8::2]:3784"},
	} {
		flow := Flow{Src: netip.MustParseAddrPort(ends[0]), Dst: netip.MustParseAddrPort(ends[1]), PayloadLen: 7}
		all = append(all, flow.Headers().Append(nil, []byte("hello")))
	}
	return all
}

func TestADamagedDatagramIsNoticed(t *testing.T) {
	for _, packet := range packets() {
		whole, ok := ParseDatagram(packet)
		if !ok || whole.Corrupt || whole.TTL != 255 || whole.Dst.Port() != 3784 ||
			string(whole.Payload) != "hello\x00\x00" {
			t.Fatalf("%x parses as %+v", packet, whole)
		}
		for at := 8; at < len(packet); at++ { // IPv6 has no checksum over what comes before
			damaged := slices.Clone(packet)
			damaged[at] ^= 0x10
			if d, ok := ParseDatagram(damaged); ok && !d.Corrupt {
				t.Errorf("damage to byte %d of %x goes unnoticed", at, packet)
			}
			if _, ok := ParseDatagram(packet[:at]); ok {
				t.Errorf("the first %d bytes of %x pass for whole", at, packet)
			}
		}
	}
}

func FuzzParseDatagram(f *testing.F) {
	for _, packet := range packets() {
		f.Add(packet)
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		d, ok := ParseDatagram(packet)
		if !ok || len(d.Payload) > 9000 {
			return
		}
		flow := Flow{Src: d.Src, Dst: d.Dst, PayloadLen: len(d.Payload)}
		again, ok := ParseDatagram(flow.Headers().Append(nil, d.Payload))
		if !ok || again.Corrupt || again.Src != d.Src || again.Dst != d.Dst || !bytes.Equal(again.Payload, d.Payload) {
			t.Errorf("%+v came back as %+v", d, again)
		}
	})
}
