package memo

import (
	"encoding/binary"
	"encoding/hex"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestAMemoIsWrittenAsItIsRead(t *testing.T) {
	digits, err := os.ReadFile("testdata/v1-up.hex")
	labtest.Must(t, err)
	memoV1Up := strings.TrimSpace(string(digits))
	raw, err := hex.DecodeString(memoV1Up)
	labtest.Must(t, err)
	m, ok := Decode(hal.Session{Memo: raw, Packet: wire.Packet{State: wire.Up}})
	m.Version = version
	m.Lasting = status.Lasting{Standing: status.Failed, Probation: true, ProvenFor: 5, Served: true}
	m.Profile = 9
	want, err := binary.Append(nil, binary.BigEndian, m)
	got := m.encode()
	if !ok || err != nil || !slices.Equal(got, want) || len(got) > hal.MaxMemo {
		t.Errorf("got %x, want %x (%v)", got, want, err)
	}
	if tail := hex.EncodeToString(got[len(memoV1Up)/2:]); tail != "0201000000000000000501"+"0000000000000009" {
		t.Errorf("the head is followed by %s", tail)
	}
	if head := hex.EncodeToString(got[:len(memoV1Up)/2]); head != memoV1Up {
		t.Errorf("the first release would read %s", head)
	}
	if later, ok := Decode(hal.Session{Memo: append(slices.Clone(got), 7)}); !ok || later != m {
		t.Errorf("a longer memo gives %+v", later)
	}
	for _, bad := range [][]byte{nil, got[:len(got)-1], append([]byte{99}, got[1:]...)} {
		if _, ok := Decode(hal.Session{Memo: bad}); ok {
			t.Errorf("%x is taken for a memo", bad)
		}
	}
}
