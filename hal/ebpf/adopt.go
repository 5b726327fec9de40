package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// reported is REPORTED of enum report.
const reported = 2

// inherit loads the programs on the maps of a running pacer. It returns nil if
// there is none.
func inherit() (*bpfObjects, error) {
	filter, err := findPacer()
	if errors.Is(err, errNoPacer) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if filter.Name != pacerFilterName() {
		return nil, fmt.Errorf("the pacer is %q, not %q: %w", filter.Name, pacerFilterName(), errUnknownLayout)
	}
	maps, err := mapsOf(ebpf.ProgramID(filter.Id))
	if err != nil {
		return nil, err
	}
	defer closeMaps(maps)
	return load(maps)
}

// adopt enters the kernel's sessions into the table, and returns the failures
// that no agent has acted on.
func (b *backend) adopt() (failures []hal.Event, err error) {
	b.pacer.drain()
	// What is in the ring is stale. Failures are read from the sessions, and
	// packets are raised again once their session is installed anew.
	b.ring.SetDeadline(time.Now())
	for stale := new(ringbuf.Record); b.ring.ReadInto(stale) == nil; {
		continue
	}
	b.ring.SetDeadline(time.Time{})

	type survivor struct {
		slot uint32
		hint paths.Route
	}
	var found []survivor
	var slot uint32
	var record bpfRecord
	records := b.objects.BfdRecords.Iterate()
	for records.Next(&slot, &record) {
		var state bpfSession
		if err := b.objects.BfdSessions.LookupWithFlags(&slot, &state, ebpf.LookupLock); err != nil {
			return nil, err
		}
		s := decodeRecord(&record)
		if int32(state.Failures-s.Epoch) > 0 && state.Report == reported {
			failures = append(failures, decodeEvent(state.Failure))
		}
		b.survivors, found = append(b.survivors, s), append(found, survivor{slot, b.hint(&state)})
	}
	if err := records.Err(); err != nil {
		return nil, err
	}
	for i, f := range found {
		if err := b.Restore(b.survivors[i], int(f.slot), f.hint); err != nil {
			return nil, err
		}
	}
	return failures, b.prune()
}

// hint returns what a running session's frame tells of its route.
func (b *backend) hint(state *bpfSession) (r paths.Route) {
	if state.Program.Key.Port == 0 {
		return r
	}
	r.Key, r.Link = keyOf(state.Program.Key), int(state.Program.Ifindex)
	r.Local, r.PeerMAC = r.Key.Local, [6]byte(state.Program.Header[:])
	if link, ok := b.network.Link(r.Key.Scope); ok && r.Key.Port == hal.PortSingleHop {
		r.Interface, r.Table = link.Name, link.VRF
	}
	return r
}

// prune drops the keys of paths that moved while no agent was there.
func (b *backend) prune() error {
	live := map[bpfPathKey]bool{}
	for _, s := range b.survivors {
		_ = b.With(s.ID(), func(e *paths.Entry) error { live[*pathKey(e.Route.Key)] = true; return nil }) // just restored
	}
	var stale []bpfPathKey
	var key bpfPathKey
	var slot uint32
	keys := b.objects.BfdByPath.Iterate()
	for keys.Next(&key, &slot) {
		if !live[key] {
			stale = append(stale, key)
		}
	}
	err := keys.Err()
	for i := range stale {
		err = errors.Join(err, ignoreAbsent(b.objects.BfdByPath.Delete(&stale[i])))
	}
	return err
}

// A record is a hal.Session as struct record holds it: fixed fields, then
// fields with a length byte. It is part of the layout that layoutVersion names.
func encodeRecord(s hal.Session) *bpfRecord {
	record := &bpfRecord{}
	b := s.Expect.Append(s.Fallback.Append(s.Packet.Append(record.Bytes[:0])))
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
	for _, field := range [...][]byte{
		s.Path.Peer.AsSlice(), s.Path.Local.AsSlice(), []byte(s.Path.Interface), []byte(s.Path.Member), []byte(s.Path.VRF), s.Memo,
	} {
		b = append(append(b, byte(len(field))), field...)
	}
	return record
}

func decodeRecord(record *bpfRecord) (s hal.Session) {
	b := record.Bytes[:]
	take := func(n int) (head []byte) {
		n = min(n, len(b))
		head, b = b[:n], b[n:]
		return head
	}
	number := func() uint64 { return binary.BigEndian.Uint64(take(8)) }
	field := func() []byte {
		if len(b) == 0 {
			return nil
		}
		return take(int(take(1)[0]))
	}
	s.Packet, s.Fallback, s.Expect = wire.Decode(take(wire.PacketLen)), wire.Decode(take(wire.PacketLen)), wire.Decode(take(wire.PacketLen))
	s.Interval, s.DetectionTime, s.FallbackInterval = time.Duration(number()), time.Duration(number()), time.Duration(number())
	s.Epoch, s.PeerDiscriminator = uint32(number()), wire.Discriminator(number())
	s.SourcePort, s.PadTo, s.MinTTL, s.Path.Multihop = uint16(number()), uint16(number()), uint8(number()), number() != 0
	s.Path.Peer, _ = netip.AddrFromSlice(field())
	s.Path.Local, _ = netip.AddrFromSlice(field())
	s.Path.Interface, s.Path.Member, s.Path.VRF = string(field()), string(field()), string(field())
	s.Memo = append(s.Memo, field()...)
	return s
}
