package ebpf

import (
	"github.com/cilium/ebpf"

	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
)

// tables are the maps that grow with the number of sessions. See bpf/maps.h.
type tables struct {
	sessions   growmap.Array[bpfSession]
	records    growmap.Array[bpfRecord]
	timetables growmap.Array[bpfTimetable]
	keyrings   growmap.Array[bpfKeyring]

	byID   growmap.Index[uint32]
	byPath growmap.Index[bpfPathKey]
	vrfs   growmap.Index[uint32]
}

func (t *tables) open(objects *bpfObjects, spec *ebpf.CollectionSpec) error {
	return growmap.Together(
		func() error { return t.sessions.Open(objects.BfdSessions, spec.Maps[bpfMapBfdSessions]) },
		func() error { return t.records.Open(objects.BfdRecords, spec.Maps[bpfMapBfdRecords]) },
		func() error { return t.timetables.Open(objects.BfdTimetables, spec.Maps[bpfMapBfdTimetables]) },
		func() error { return t.keyrings.Open(objects.BfdKeyrings, spec.Maps[bpfMapBfdKeyrings]) },
		func() error { return t.byID.Open(objects.BfdById, spec.Maps[bpfMapBfdById]) },
		func() error { return t.byPath.Open(objects.BfdByPath, spec.Maps[bpfMapBfdByPath]) },
		func() error { return t.vrfs.Open(objects.BfdVrfs, spec.Maps[bpfMapBfdVrfs]) })
}

// makeRoom grows the arrays until they have a session's slot.
func (t *tables) makeRoom(slot int) error {
	count := slot/growmap.ChunkSize + 1
	if min(t.sessions.Chunks(), t.records.Chunks(), t.timetables.Chunks()) >= count {
		return nil
	}
	return growmap.Together(
		func() error { return t.sessions.Grow(count) },
		func() error { return t.records.Grow(count) },
		func() error { return t.timetables.Grow(count) })
}

func (t *tables) close() {
	t.sessions.Close()
	t.records.Close()
	t.timetables.Close()
	t.keyrings.Close()
	t.byID.Close()
	t.byPath.Close()
	t.vrfs.Close()
}
