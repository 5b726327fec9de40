package ebpf

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
)

// A firstLayout is the maps of layout version 1, which has room for 16,384 sessions
// and no keys. The types below are what it stores, and never change.
type firstLayout struct {
	maps map[string]*ebpf.Map
}

type firstSession struct {
	Lock, Failures                            uint32
	Last                                      [24]byte
	LastRx, Received, LongestSilence, Stretch uint64
	Steady, Outstanding, Report, LastDiscard  uint8
	Announced, Farewells                      uint8
	Pad                                       [2]byte
	LastTx, NextTx, Sent, SentAt, WatchFrom   uint64
	Program                                   firstProgram
	GracedFor, RaiseClock, Dropped, DroppedAt uint64
	Failure                                   firstEvent
}

type firstProgram struct {
	Peer, Local                       [16]byte
	Scope                             uint32
	Port, IPv6                        uint16
	Packet                            [24]byte
	Detection                         uint64
	Epoch, PeerDiscriminator, Ifindex uint32
	HeaderSum, FrameLen               uint16
	MinTTL                            uint8
	Pad                               [7]byte
	Window                            firstWindow
	Header                            [64]byte
	Fallback                          [24]byte
	FallbackWindow                    firstWindow
}

type firstWindow struct{ Earliest, Width, GridBits uint64 }

type firstEvent struct {
	Time                 uint64
	Packet               [24]byte
	Discriminator, Epoch uint32
	Kind                 uint8
	Pad                  [7]byte
}

// A firstRecord is a shorter bpfRecord.
type firstRecord [448]byte

// firstClock is the start of that layout's struct clock.
type firstClock struct {
	WakeBy, SeededAt uint64
	Lateness         [10]uint64
	LatenessSum      uint64
}

// firstFarewells is how many a session said before it fell silent, and farewells
// is FAREWELLS of bpf/timers.h.
const (
	firstFarewells = 3
	farewells      = 5
)

// chunkGroups is CHUNK_GROUPS of bpf/layout.h.
const chunkGroups = 32

func newFirstLayout(maps map[string]*ebpf.Map) (*firstLayout, error) {
	for name, least := range map[string]uintptr{
		bpfMapBfdSessions: unsafe.Sizeof(firstSession{}),
		bpfMapBfdRecords:  unsafe.Sizeof(firstRecord{}),
		bpfMapBfdClock:    unsafe.Sizeof(firstClock{}),
		bpfMapBfdCommands: 1,
		bpfMapBfdDrops:    8,
		bpfMapBfdVrfs:     4,
	} {
		if m := maps[name]; m == nil || uintptr(m.ValueSize()) < least {
			return nil, fmt.Errorf("map %s: %w", name, errUnknownLayout)
		}
	}
	return &firstLayout{maps: maps}, nil
}

// copyTotals copies all that is not a session's own.
func (f *firstLayout) copyTotals(objects *bpfObjects, t *tables) error {
	drops := f.maps[bpfMapBfdDrops]
	for reason := range drops.MaxEntries() {
		var count uint64
		if err := drops.Lookup(reason, &count); err != nil {
			return err
		}
		if err := objects.BfdDrops.Put(reason, count); err != nil {
			return err
		}
	}
	links, vrfs, err := growmap.ReadHash[uint32](f.maps[bpfMapBfdVrfs])
	for i := 0; i < len(links) && err == nil; i++ {
		err = t.vrfs.Put(links[i], vrfs[i])
	}
	return err
}

// copySessions copies each session into the same slot, and has our pacer's first pass visit them all.
func (f *firstLayout) copySessions(objects *bpfObjects, t *tables) error {
	slots, records, err := f.readRecords()
	if err != nil {
		return err
	}
	// Growing takes long, so it comes before any session's state is read.
	for _, slot := range slots {
		if err := t.makeRoom(slot); err != nil {
			return err
		}
	}
	for i, slot := range slots {
		var record bpfRecord
		copy(record.Bytes[:], records[i][:])
		if err := t.records.Put(slot, &record); err != nil {
			return err
		}
		if err := f.copySession(slot, t); err != nil {
			return err
		}
	}
	var was firstClock
	raw, err := f.maps[bpfMapBfdClock].LookupBytes(uint32(0))
	if err != nil {
		return err
	}
	copy(bytesOf(&was), raw)
	// A new timetable is all zero, which is due.
	groups := uint32(t.timetables.Chunks() * chunkGroups)
	return objects.BfdClock.Put(uint32(0),
		&bpfClock{Groups: groups, Cursor: groups, Lateness: was.Lateness, LatenessSum: was.LatenessSum})
}

func (f *firstLayout) readRecords() (slots []int, records []firstRecord, err error) {
	var slot uint32
	var record firstRecord
	all := f.maps[bpfMapBfdRecords].Iterate()
	for all.Next(&slot, &record) {
		slots = append(slots, int(slot))
		records = append(records, record)
	}
	return slots, records, all.Err()
}

// copySession copies one session, and only then has the receive program find it.
func (f *firstLayout) copySession(slot int, t *tables) error {
	var old firstSession
	if err := f.maps[bpfMapBfdSessions].LookupWithFlags(uint32(slot), &old, ebpf.LookupLock); err != nil {
		return err
	}
	s := old.convert(slot, pace.Now())
	if err := t.sessions.Put(slot, &s); err != nil {
		return err
	}
	if s.Program.Key.Port == 0 {
		return nil
	}
	if err := t.byID.Put(networkOrder(idOf(&s)), uint32(slot)); err != nil {
		return err
	}
	return t.byPath.Put(s.Program.Key, uint32(slot))
}

// convert returns a session in our layout. Its detection time starts again, because a
// packet may arrive while it is in neither.
func (old *firstSession) convert(slot int, now pace.Instant) bpfSession {
	p := &old.Program
	s := bpfSession{
		Slot: uint32(slot), Failures: old.Failures, Last: bpfControl{Bytes: old.Last},
		LastRx: old.LastRx, Received: old.Received, LongestSilence: old.LongestSilence, Stretch: old.Stretch,
		Outstanding: old.Outstanding, Report: old.Report, LastDiscard: old.LastDiscard,
		Announced: old.Announced, Farewells: old.Farewells,
		LastTx: old.LastTx, NextTx: old.NextTx, Sent: old.Sent, SentAt: old.SentAt, WatchFrom: uint64(now),
		RaiseClock: old.RaiseClock, Dropped: old.Dropped, DroppedAt: old.DroppedAt,
		Program: bpfProgram{
			Key:    bpfPathKey{Peer: p.Peer, Local: p.Local, Scope: p.Scope, Port: p.Port, Ipv6: p.IPv6},
			Packet: bpfControl{Bytes: p.Packet}, Fallback: bpfControl{Bytes: p.Fallback},
			Window: p.Window.convert(), FallbackWindow: p.FallbackWindow.convert(),
			Detection: p.Detection, Epoch: p.Epoch, PeerDiscriminator: p.PeerDiscriminator, MinTtl: p.MinTTL,
			Ifindex: p.Ifindex, Header: p.Header, HeaderSum: p.HeaderSum, FrameLen: p.FrameLen,
		},
		Failure: bpfEvent{
			Time: old.Failure.Time, Packet: bpfControl{Bytes: old.Failure.Packet},
			Discriminator: old.Failure.Discriminator, Epoch: old.Failure.Epoch, Kind: old.Failure.Kind,
		},
		Sequence: randomSequence(),
	}
	if old.Farewells >= firstFarewells {
		s.Farewells = farewells
	}
	return s
}

func (w firstWindow) convert() bpfWindow {
	return bpfWindow{Earliest: w.Earliest, Width: w.Width, GridBits: w.GridBits}
}
