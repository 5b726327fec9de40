package ebpf

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A record is what the next agent has to know of a session, and cannot read from its state.
type record struct {
	hal.Session         // without Auth
	gatewayMAC  [6]byte // kept only for a session with a NextHop, whose MAC it is
	hasKeys     bool
	keyring     int // its slot
}

// encode writes a record as three packets, numbers of
// eight bytes, and fields that start with a length byte. It is part of the layout
// that layoutVersion names. The rest of a record is zero, which reads as empty
// fields, so a field may be added at the end without a new version.
func (r *record) encode() (stored bpfRecord) {
	s := &r.Session
	b := stored.Bytes[:0]
	for _, p := range [...]wire.Packet{s.Packet, s.Fallback, s.Expect} {
		b = p.Append(b)
	}
	multihop := uint64(0)
	if s.Path.Multihop {
		multihop = 1
	}
	for _, n := range [...]uint64{
		uint64(s.Interval), uint64(s.DetectionTime), uint64(s.FallbackInterval), uint64(s.Epoch),
		uint64(s.PeerDiscriminator), uint64(s.SourcePort), uint64(s.PadTo), uint64(s.MinTTL), multihop,
	} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	var gatewayMAC []byte
	if s.NextHop.Via.IsValid() {
		gatewayMAC = r.gatewayMAC[:]
	}
	var dscp []byte
	if s.DSCP != (hal.DSCP{}) {
		dscp = []byte{s.DSCP.Value()}
	}
	var keyring []byte
	if r.hasKeys {
		keyring = binary.BigEndian.AppendUint32(nil, uint32(r.keyring))
	}
	for _, field := range [...][]byte{
		s.Path.Peer.AsSlice(), s.Path.Local.AsSlice(),
		[]byte(s.Path.Interface), []byte(s.Path.Member), []byte(s.Path.VRF), s.Memo,
		s.NextHop.Via.AsSlice(), []byte(s.NextHop.Interface), gatewayMAC, dscp, keyring,
	} {
		b = append(b, byte(len(field)))
		b = append(b, field...)
	}
	return stored
}

// decodeRecord returns a record whose session has no ID for a free slot.
func decodeRecord(stored *bpfRecord) (s record) {
	r := recordReader{rest: stored.Bytes[:]}
	s.Packet = r.packet()
	s.Fallback = r.packet()
	s.Expect = r.packet()
	s.Interval = time.Duration(r.number())
	s.DetectionTime = time.Duration(r.number())
	s.FallbackInterval = time.Duration(r.number())
	s.Epoch = uint32(r.number())
	s.PeerDiscriminator = wire.Discriminator(r.number())
	s.SourcePort = uint16(r.number())
	s.PadTo = uint16(r.number())
	s.MinTTL = uint8(r.number())
	s.Path.Multihop = r.number() != 0
	s.Path.Peer = r.addr()
	s.Path.Local = r.addr()
	s.Path.Interface = string(r.field())
	s.Path.Member = string(r.field())
	s.Path.VRF = string(r.field())
	s.Memo = append(s.Memo, r.field()...)
	s.NextHop.Via = r.addr()
	s.NextHop.Interface = string(r.field())
	copy(s.gatewayMAC[:], r.field())
	if dscp := r.field(); len(dscp) > 0 {
		s.DSCP = hal.NewDSCP(dscp[0])
	}
	if keyring := r.field(); len(keyring) == 4 {
		s.hasKeys = true
		s.keyring = int(binary.BigEndian.Uint32(keyring))
	}
	return s
}

// A recordReader takes the parts of a record in order, and never reads past its end.
type recordReader struct{ rest []byte }

func (r *recordReader) take(n int) []byte {
	head := r.rest[:min(n, len(r.rest))]
	r.rest = r.rest[len(head):]
	return head
}

func (r *recordReader) packet() wire.Packet { return wire.Decode(r.take(wire.PacketLen)) }

func (r *recordReader) number() uint64 { return binary.BigEndian.Uint64(r.take(8)) }

func (r *recordReader) field() []byte {
	if len(r.rest) == 0 {
		return nil
	}
	length := r.take(1)[0]
	return r.take(int(length))
}

func (r *recordReader) addr() netip.Addr {
	addr, _ := netip.AddrFromSlice(r.field())
	return addr
}
