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
	layout := fmt.Sprint((&record{Session: largest}).encode().Bytes)
	for _, name := range slices.Sorted(maps.Keys(sharedMaps(spec))) {
		m := spec.Maps[name]
		layout += fmt.Sprint(name, m.Type, m.KeySize, m.MaxEntries)
		if m.Value != nil {
			layout += describe(m.Value)
		}
		if inner := m.InnerMap; inner != nil {
			layout += fmt.Sprint(inner.Type, inner.KeySize, inner.ValueSize, inner.MaxEntries, inner.Flags)
		}
	}
	for _, name := range []string{"session", "timetable", "keyring", "path_key"} { // of the inner maps
		var stored *btf.Struct
		if err := spec.Types.TypeByName(name, &stored); err != nil {
			t.Fatal(err)
		}
		layout += describe(stored)
	}
	// A version's sum may change only when its padding is put to use, as layout.h allows.
	known := map[int]string{1: "1336d19a6d3b84b6", 2: "3d96e3dac640d1f3"}
	if got := fmt.Sprintf("%.8x", sha256.Sum256([]byte(layout))); got != known[layoutVersion] {
		t.Errorf("the layout is %s, which is not that of version %d: it needs a new one, and an upgrade to that",
			got, layoutVersion)
	}
}

func TestARecordHoldsTheLargestSession(t *testing.T) {
	want := record{Session: largest, gatewayMAC: [6]byte{2, 3, 4, 5, 6, 7}, hasKeys: true, keyring: 1 << 17}
	want.NextHop = hal.NextHop{Via: netip.MustParseAddr("fe80::9"), Interface: strings.Repeat("n", 15)}
	want.DSCP = hal.NewDSCP(0)
	if got := decodeRecord(new(want.encode())); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

// firstRecordHead is what the first release wrote for largest, up to the memo.
const firstRecordHead = "" +
	"200000180000000100000000000000000000000000000000200000180000000200000000000000000000000000000000" +
	"200000180000000300000000000000000000000000000000000000000000000500000000000000060000000000000007" +
	"000000000000000800000000000000090000000000000004000000000000000b000000000000000a0000000000000001" +
	"1020010db80000000000000000000000021020010db80000000000000000000000010f69696969696969696969696969" +
	"69690f6d6d6d6d6d6d6d6d6d6d6d6d6d6d6d0f767676767676767676767676767676a0"

func TestARecordOfTheFirstReleaseIsRead(t *testing.T) {
	head, err := hex.DecodeString(firstRecordHead)
	if err != nil {
		t.Fatal(err)
	}
	var stored bpfRecord
	copy(stored.Bytes[:], append(head, largest.Memo...))
	if got := decodeRecord(&stored); !reflect.DeepEqual(got, record{Session: largest}) {
		t.Errorf("got %+v", got)
	}
}
