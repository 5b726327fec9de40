package ebpf

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func describe(t btf.Type) string {
	var members []btf.Member
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		members = t.Members
	case *btf.Union:
		members = t.Members
	case *btf.Array:
		return fmt.Sprint(t.Nelems, "*", describe(t.Type))
	}
	size, _ := btf.Sizeof(t)
	text := fmt.Sprint(size)
	for _, m := range members {
		text += fmt.Sprintf("{%s %d %s}", m.Name, m.Offset, describe(m.Type))
	}
	return text
}

var largest = hal.Session{
	Path: hal.Path{
		Peer: netip.MustParseAddr("2001:db8::2"), Local: netip.MustParseAddr("2001:db8::1"), Multihop: true,
		Interface: strings.Repeat("i", 15), Member: strings.Repeat("m", 15), VRF: strings.Repeat("v", 15),
	},
	Packet: wire.Packet{MyDiscriminator: 1}, Fallback: wire.Packet{MyDiscriminator: 2},
	Expect:     wire.Packet{MyDiscriminator: 3},
	SourcePort: 4, Interval: 5, DetectionTime: 6, FallbackInterval: 7, Epoch: 8,
	PeerDiscriminator: 9, MinTTL: 10, PadTo: 11,
	Memo: []byte(strings.Repeat("x", hal.MaxMemo)),
}

// An agent that is upgraded reads the maps of the one before it.
func TestAChangeOfLayoutHasANewVersion(t *testing.T) {
	spec, err := loadBpf()
	if err != nil {
		t.Fatal(err)
	}
	layout := fmt.Sprint(encodeRecord(largest, [6]byte{}).Bytes)
	for _, name := range slices.Sorted(maps.Keys(sharedMaps(spec))) {
		m := spec.Maps[name]
		layout += fmt.Sprint(name, m.Type, m.KeySize, m.MaxEntries)
		if m.Value != nil {
			layout += describe(m.Value)
		}
	}
	known := map[int]string{1: "1336d19a6d3b84b6"}
	if got := fmt.Sprintf("%.8x", sha256.Sum256([]byte(layout))); got != known[layoutVersion] {
		t.Errorf("the layout is %s, which is not that of version %d: raise layoutVersion, and list it here",
			got, layoutVersion)
	}
}

func TestARecordHoldsTheLargestSession(t *testing.T) {
	want := largest
	want.NextHop = hal.NextHop{Via: netip.MustParseAddr("fe80::9"), Interface: strings.Repeat("n", 15)}
	want.DSCP = hal.NewDSCP(0)
	wantMAC := [6]byte{2, 3, 4, 5, 6, 7}
	got, mac := decodeRecord(encodeRecord(want, wantMAC))
	if !reflect.DeepEqual(got, want) || mac != wantMAC {
		t.Errorf("got %+v and %x", got, mac)
	}
}

// firstRecord is what the first release wrote for largest, up to the memo.
const firstRecord = "" +
	"200000180000000100000000000000000000000000000000200000180000000200000000000000000000000000000000" +
	"200000180000000300000000000000000000000000000000000000000000000500000000000000060000000000000007" +
	"000000000000000800000000000000090000000000000004000000000000000b000000000000000a0000000000000001" +
	"1020010db80000000000000000000000021020010db80000000000000000000000010f69696969696969696969696969" +
	"69690f6d6d6d6d6d6d6d6d6d6d6d6d6d6d6d0f767676767676767676767676767676a0"

func TestARecordOfTheFirstReleaseIsRead(t *testing.T) {
	head, err := hex.DecodeString(firstRecord)
	if err != nil {
		t.Fatal(err)
	}
	var record bpfRecord
	copy(record.Bytes[:], append(head, largest.Memo...))
	got, mac := decodeRecord(&record)
	if !reflect.DeepEqual(got, largest) || mac != [6]byte{} {
		t.Errorf("got %+v and %x", got, mac)
	}
}
