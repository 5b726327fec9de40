package frr

import (
	"bytes"
	"encoding/binary"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

func add() []byte {
	p := sessionPayload{
		Flags: flagPassive, Destination: [16]byte{192, 0, 2, 2}, ID: 7, TX: 50000, RX: 4e9, Multiplier: 3,
		Ifname: [64]byte{'e', 't', 'h', '0'},
	}
	payload, _ := binary.Append(nil, binary.BigEndian, p)
	return message{kind: addSession, payload: payload}.bytes()
}

func decode(data []byte) (*config.Entry, error) {
	m, err := readMessage(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	p, err := parseSession(m.payload)
	if err != nil {
		return nil, err
	}
	return p.entry()
}

func TestAnAddIsDecoded(t *testing.T) {
	e, err := decode(add())
	if err != nil || len(add()) != 140 || e.Name != "192.0.2.2@eth0" ||
		e.TX != 50*time.Millisecond || e.RX != config.MaxInterval || e.Role != config.Passive {
		t.Errorf("got %+v, %v", e, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(add())
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := decode(data)
		if err == nil && (!e.Path.Peer.IsValid() || e.TX < config.MinInterval ||
			e.Multiplier == 0 || len(e.Path.Interface) > 31) {
			t.Errorf("accepted %+v", e)
		}
	})
}
