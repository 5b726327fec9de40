package ebpf

import (
	"errors"
	"sync"

	"github.com/cilium/ebpf"
)

// tables are the maps that grow with the number of sessions. See bpf/maps.h.
type tables struct {
	sessions   chunked[bpfSession]
	records    chunked[bpfRecord]
	timetables chunked[bpfTimetable]
	keyrings   chunked[bpfKeyring]

	byID   index[uint32]
	byPath index[bpfPathKey]
	vrfs   index[uint32]
}

func (t *tables) open(objects *bpfObjects, spec *ebpf.CollectionSpec) error {
	return together(
		func() error { return t.sessions.open(objects.BfdSessions, spec.Maps[bpfMapBfdSessions]) },
		func() error { return t.records.open(objects.BfdRecords, spec.Maps[bpfMapBfdRecords]) },
		func() error { return t.timetables.open(objects.BfdTimetables, spec.Maps[bpfMapBfdTimetables]) },
		func() error { return t.keyrings.open(objects.BfdKeyrings, spec.Maps[bpfMapBfdKeyrings]) },
		func() error { return t.byID.open(objects.BfdById, spec.Maps[bpfMapBfdById]) },
		func() error { return t.byPath.open(objects.BfdByPath, spec.Maps[bpfMapBfdByPath]) },
		func() error { return t.vrfs.open(objects.BfdVrfs, spec.Maps[bpfMapBfdVrfs]) })
}

// makeRoom grows the arrays until they have a session's slot.
func (t *tables) makeRoom(slot int) error {
	count := slot/chunkSize + 1
	if min(t.sessions.count, t.records.count, t.timetables.count) >= count {
		return nil
	}
	return together(
		func() error { return t.sessions.grow(count) },
		func() error { return t.records.grow(count) },
		func() error { return t.timetables.grow(count) })
}

func (t *tables) close() {
	t.sessions.close()
	t.records.close()
	t.timetables.close()
	t.keyrings.close()
	t.byID.close()
	t.byPath.close()
	t.vrfs.close()
}

// together runs steps at once, so that their waits for the kernel overlap.
func together(steps ...func() error) error {
	errs := make([]error, len(steps))
	var running sync.WaitGroup
	for i, step := range steps {
		running.Go(func() { errs[i] = step() })
	}
	running.Wait()
	return errors.Join(errs...)
}
